"""Every speed and memory target, measured against Redis and Valkey. Run it as `python3 -m bench.table`."""
