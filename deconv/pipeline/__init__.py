"""Files to jobs to outputs."""
