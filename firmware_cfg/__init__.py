"""Provisioning files for Plutos. Nothing here talks to a radio."""
