"""`testbed host`, a server that stays up beside some radios and runs their nodes for a
controller.
"""
