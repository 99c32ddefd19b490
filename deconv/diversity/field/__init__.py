"""A field whose wavefront changes from place to place: its patches, and how they are joined."""
