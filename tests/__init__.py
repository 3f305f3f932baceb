"""Ciw installs a package named tests. Without this file it would hide this folder, also from workers."""
