"""Recording the fusion center's samples, and putting a recording through the receiver again."""
