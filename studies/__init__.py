"""The measurements behind the figures in the manual. Not part of the installed package."""
