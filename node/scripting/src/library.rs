//! The functions that `sandbox.lua` takes from Rust.

use std::rc::Rc;

use epsilon_resp::Protocol;
use mlua::{Error, Lua, Result, String as Text, Table, Value, Variadic};

use crate::engine::Budget;
use crate::{Digest, json, patterns};

/// How far up the stack the script's own frame is looked for.
const MAX_FRAMES: usize = 16;
const MAX_LOGGED_BYTES: usize = 1024;

pub fn natives<'lua>(lua: &'lua Lua, shared: &Rc<Budget>) -> Result<Table<'lua>> {
    let natives = lua.create_table()?;
    let budget = shared.clone();
    natives.set("catch", lua.create_function(move |lua, failure| catch(lua, failure, &budget))?)?;
    let budget = shared.clone();
    let note_line = move |lua: &Lua, ()| {
        let mut frames = (0..MAX_FRAMES).map_while(|level| lua.inspect_stack(level));
        let frame = frames.find(|frame| frame.source().source.as_deref() == Some("@user_script"));
        budget.line.set(frame.map_or(1, |frame| frame.curr_line()));
        Ok(())
    };
    natives.set("note_line", lua.create_function(note_line)?)?;
    let budget = shared.clone();
    let set_protocol = move |_: &Lua, version: i64| {
        budget.protocol.set(match version {
            2 => Protocol::Resp2,
            3 => Protocol::Resp3,
            _ => return Err(Error::runtime("RESP version must be 2 or 3.")),
        });
        Ok(())
    };
    natives.set("setresp", lua.create_function(set_protocol)?)?;
    natives.set("sha1hex", lua.create_function(|_, text: Text| Ok(Digest::of(text.as_bytes()).to_string()))?)?;
    natives.set("log", lua.create_function(log)?)?;
    natives.set("rehearse", patterns::rehearsal(lua, shared.clone())?)?;
    natives.set("cjson", json::library(lua, shared)?)?;
    natives.set("bit", bit(lua)?)?;
    Ok(natives)
}

/// What a function of ours raised, without the stack trace around it.
pub fn cause(error: &Error) -> &Error {
    if let Error::CallbackError { cause: inner, .. } = error { cause(inner) } else { error }
}

/// Raises again what a script may not catch, and turns the rest into a plain value.
fn catch<'lua>(lua: &'lua Lua, failure: Value<'lua>, budget: &Budget) -> Result<Value<'lua>> {
    budget.check_time()?;
    let message = match &failure {
        Value::String(text) if text.as_bytes() == b"not enough memory" => {
            return Err(Error::MemoryError(String::new()));
        }
        Value::Error(error) => match cause(error) {
            error @ Error::MemoryError(_) => return Err(error.clone()),
            Error::RuntimeError(message) => message.clone(),
            error => error.to_string(),
        },
        _ => return Ok(failure),
    };
    lua.create_string(message).map(Value::String)
}

fn log(_: &Lua, (level, words): (u8, Variadic<Text>)) -> Result<()> {
    let bytes = words.iter().flat_map(|word| word.as_bytes().iter().chain(b" ")).copied();
    let bytes: Vec<_> = bytes.take(MAX_LOGGED_BYTES).collect();
    let text = String::from_utf8_lossy(bytes.trim_ascii_end());
    match level {
        0 | 1 => tracing::debug!(%text, "a script logged"),
        2 => tracing::info!(%text, "a script logged"),
        3 => tracing::warn!(%text, "a script logged"),
        _ => return Err(Error::runtime("Invalid debug level.")),
    }
    Ok(())
}

/// LuaBitOp: numbers as 32-bit integers.
fn bit(lua: &Lua) -> Result<Table<'_>> {
    type Binary = fn(i32, i32) -> i32;
    type Unary = fn(i32) -> i32;
    fn bits(number: f64) -> i32 {
        number.round_ties_even() as i64 as i32
    }
    let binary: [(&str, Binary); 8] = [
        ("band", |left, right| left & right),
        ("bor", |left, right| left | right),
        ("bxor", |left, right| left ^ right),
        ("lshift", |value, by| value.wrapping_shl(by as u32)),
        ("rshift", |value, by| (value as u32).wrapping_shr(by as u32) as i32),
        ("arshift", |value, by| value.wrapping_shr(by as u32)),
        ("rol", |value, by| value.rotate_left(by as u32)),
        ("ror", |value, by| value.rotate_right(by as u32)),
    ];
    let unary: [(&str, Unary); 3] = [("tobit", |value| value), ("bnot", |value| !value), ("bswap", i32::swap_bytes)];
    let library = lua.create_table()?;
    for (name, operate) in binary {
        let fold = move |_: &Lua, (first, rest): (f64, Variadic<f64>)| {
            Ok(rest.into_iter().map(bits).fold(bits(first), operate))
        };
        library.set(name, lua.create_function(fold)?)?;
    }
    for (name, operate) in unary {
        library.set(name, lua.create_function(move |_, value: f64| Ok(operate(bits(value))))?)?;
    }
    let to_hex = |_: &Lua, (value, digits): (f64, Option<i32>)| {
        let (text, digits) = (format!("{:08x}", bits(value)), digits.unwrap_or(8));
        let text = &text[8 - digits.unsigned_abs().min(8) as usize..];
        Ok(if digits < 0 { text.to_uppercase() } else { text.to_owned() })
    };
    library.set("tohex", lua.create_function(to_hex)?)?;
    Ok(library)
}
