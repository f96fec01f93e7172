"""Tools for finding what a setting does to latency."""
