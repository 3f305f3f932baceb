"""What the engine knows about the data: checked values, their context, their gaps and their noise."""
