"""Provisioning files for Plutos. Nothing here talks to a radio."""

from firmware_cfg.files import write_files

__all__ = ["write_files"]
