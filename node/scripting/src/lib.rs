//! Lua 5.1 scripts, as Redis runs them. No I/O: a script reaches keys only through the callback that it is given.
//!
//! - An [`Engine`] is one thread's interpreter. It runs a script within [`Limits`].
//! - `sandbox.lua` decides what a script can see. `library` has the functions that it is built from, and `json` and
//!   `patterns` the larger of them.
//! - `replies` turns RESP into Lua values and back.
//! - A [`Digest`] names a script.

mod digest;
mod engine;
mod json;
mod library;
mod patterns;
mod replies;

pub use digest::Digest;
pub use engine::{Engine, Invocation, Limits, ScriptError};
