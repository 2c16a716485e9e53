//! The command table and the Redis data commands.
