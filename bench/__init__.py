"""Compares Holdfast with Redis under memtier_benchmark. Run it as `python3 -m bench`."""
