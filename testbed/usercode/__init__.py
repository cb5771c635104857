"""How the user's code is imported, called and handed to other processes."""
