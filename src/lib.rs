//! Holdfast: a Redis-compatible server.
