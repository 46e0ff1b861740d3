"""The steps of a series or of samples as operating cases. Unlike `series`, nothing here needs a Result."""
