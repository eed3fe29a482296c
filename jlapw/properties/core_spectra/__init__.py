"""X-ray absorption and emission."""
