//! What stands behind a cache: HTTP servers, other Redis servers and files.
