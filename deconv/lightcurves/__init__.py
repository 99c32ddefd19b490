"""Light curves: one scene for many frames, and the flux of each of its points in each frame."""
