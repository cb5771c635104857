"""The receiver for bare recordings, which have samples but no journal of the messages."""
