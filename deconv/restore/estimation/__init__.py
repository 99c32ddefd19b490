"""What a frame says of itself: its noise, its sky and its defects."""
