"""The Lightning modules, and the driver that runs them."""
