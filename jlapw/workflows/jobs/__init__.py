"""The checkpoint of a job of many runs."""
