//! `cjson`. Strings are bytes here, as in Lua, and need not be UTF-8, which is why no JSON crate fits.

use std::io::Write;
use std::rc::Rc;

use mlua::{Error, Lua, Result, String as Text, Table, Value};

use crate::engine::Budget;

const MAX_DEPTH: usize = 200;
/// Each byte that has a short escape, and the letter after the backslash.
const ESCAPES: [(u8, u8); 8] =
    [(b'"', b'"'), (b'\\', b'\\'), (b'/', b'/'), (8, b'b'), (12, b'f'), (b'\n', b'n'), (b'\r', b'r'), (b'\t', b't')];

pub fn library<'lua>(lua: &'lua Lua, budget: &Rc<Budget>) -> Result<Table<'lua>> {
    let (library, budget) = (lua.create_table()?, budget.clone());
    let encode = lua.create_function(move |lua, value| {
        let mut encoder = Encoder { lua, budget: &budget, out: Vec::new() };
        encoder.value(value, 0)?;
        lua.create_string(encoder.out)
    })?;
    let decode = lua.create_function(|lua, text: Text| {
        let mut decoder = Decoder { lua, text: text.as_bytes(), at: 0 };
        let value = decoder.value(0)?;
        if decoder.peek().is_some() { Err(decoder.expected("the end")) } else { Ok(value) }
    })?;
    library.set("encode", encode)?;
    library.set("decode", decode)?;
    library.set("null", Value::NULL)?;
    Ok(library)
}

struct Encoder<'a> {
    lua: &'a Lua,
    budget: &'a Budget,
    out: Vec<u8>,
}

impl<'a> Encoder<'a> {
    fn value(&mut self, value: Value<'a>, depth: usize) -> Result<()> {
        self.budget.check_bytes(self.out.len())?;
        match value {
            Value::Nil | Value::LightUserData(_) => self.out.extend_from_slice(b"null"),
            Value::Boolean(truth) => write!(self.out, "{truth}")?,
            Value::Number(number) if !number.is_finite() => return Err(cannot("number: must not be NaN or Inf")),
            Value::Integer(_) | Value::Number(_) => {
                self.out.extend(self.lua.coerce_string(value)?.iter().flat_map(Text::as_bytes));
            }
            Value::String(text) => self.string(text.as_bytes())?,
            Value::Table(_) if depth >= MAX_DEPTH => return Err(cannot("table: excessive nesting")),
            Value::Table(table) => self.table(table, depth + 1)?,
            _ => return Err(cannot(&format!("{}: type not supported", value.type_name()))),
        }
        Ok(())
    }

    fn table(&mut self, table: Table<'a>, depth: usize) -> Result<()> {
        self.budget.check_time()?;
        let (mut count, mut last_index) = (0, Some(0));
        table.for_each(|key: Value, _: Value| {
            count += 1;
            last_index = last_index.zip(key.as_i64().filter(|&index| index > 0)).map(|(last, index)| index.max(last));
            Ok(())
        })?;
        let Some(length) = last_index.filter(|&length| length > 0) else { return self.object(table, depth) };
        if length > 10.max(2 * count) {
            return Err(cannot("table: excessively sparse array"));
        }
        for index in 1..=length {
            self.out.push(if index == 1 { b'[' } else { b',' });
            self.value(table.raw_get(index)?, depth)?;
        }
        self.out.push(b']');
        Ok(())
    }

    fn object(&mut self, table: Table<'a>, depth: usize) -> Result<()> {
        self.out.push(b'{');
        for (index, pair) in table.pairs().enumerate() {
            let (key, value) = pair?;
            let key = self.lua.coerce_string(key)?.ok_or_else(|| cannot("table: a key must be a number or string"))?;
            self.out.extend((index > 0).then_some(b','));
            self.string(key.as_bytes())?;
            self.out.push(b':');
            self.value(value, depth)?;
        }
        self.out.push(b'}');
        Ok(())
    }

    fn string(&mut self, bytes: &[u8]) -> Result<()> {
        self.out.push(b'"');
        for &byte in bytes {
            match ESCAPES.iter().find(|(escaped, _)| *escaped == byte) {
                Some(&(_, letter)) => self.out.extend([b'\\', letter]),
                None if byte.is_ascii_control() => write!(self.out, "\\u{byte:04x}")?,
                None => self.out.push(byte),
            }
            self.budget.check_bytes(self.out.len())?;
        }
        self.out.push(b'"');
        Ok(())
    }
}

fn cannot(what: &str) -> Error {
    Error::runtime(format!("Cannot serialise {what}"))
}

struct Decoder<'lua, 'a> {
    lua: &'lua Lua,
    text: &'a [u8],
    at: usize,
}

impl<'lua> Decoder<'lua, '_> {
    fn value(&mut self, depth: usize) -> Result<Value<'lua>> {
        match self.peek() {
            Some(b'[' | b'{') if depth >= MAX_DEPTH => Err(Error::runtime("Found too many nested data structures")),
            Some(b'[') => self.table(b']', depth + 1),
            Some(b'{') => self.table(b'}', depth + 1),
            Some(b'"') => self.string(),
            _ => {
                let rest = &self.text[self.at..];
                let length =
                    rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
                let value = match &*String::from_utf8_lossy(&rest[..length]) {
                    "null" => Value::NULL,
                    "true" => Value::Boolean(true),
                    "false" => Value::Boolean(false),
                    number => Value::Number(number.parse().map_err(|_| self.expected("value"))?),
                };
                self.at += length;
                Ok(value)
            }
        }
    }

    fn table(&mut self, close: u8, depth: usize) -> Result<Value<'lua>> {
        let (table, mut count) = (self.lua.create_table()?, 0);
        self.at += 1;
        while !self.take(close) {
            if count > 0 && !self.take(b',') {
                return Err(self.expected("comma or the end of the container"));
            }
            count += 1;
            let key = if close == b']' { Value::Integer(count) } else { self.string()? };
            if close == b'}' && !self.take(b':') {
                return Err(self.expected("colon"));
            }
            table.raw_set(key, self.value(depth)?)?;
        }
        Ok(Value::Table(table))
    }

    fn string(&mut self) -> Result<Value<'lua>> {
        if !self.take(b'"') {
            return Err(self.expected("object key string"));
        }
        let mut bytes = Vec::new();
        loop {
            match &self.text[self.at..] {
                [] => return Err(self.expected("the end of the string")),
                [b'"', ..] => break,
                [b'\\', b'u', ..] => {
                    for character in char::decode_utf16(std::iter::from_fn(|| self.code_unit()).collect::<Vec<_>>()) {
                        let character = character.map_err(|_| self.expected("a surrogate pair"))?;
                        bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    }
                    if self.text[self.at..].starts_with(b"\\u") {
                        return Err(self.expected("four hexadecimal digits"));
                    }
                }
                [b'\\', letter, ..] => {
                    let escape = ESCAPES.iter().find(|(_, known)| known == letter);
                    bytes.push(escape.ok_or_else(|| self.expected("an escape code"))?.0);
                    self.at += 2;
                }
                [byte, ..] => {
                    bytes.push(*byte);
                    self.at += 1;
                }
            }
        }
        self.at += 1;
        self.lua.create_string(bytes).map(Value::String)
    }

    fn code_unit(&mut self) -> Option<u16> {
        let digits = self.text[self.at..].strip_prefix(b"\\u")?.get(..4)?;
        u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok().inspect(|_| self.at += 6)
    }

    /// The next byte that is not a space.
    fn peek(&mut self) -> Option<u8> {
        self.at = self.text.len() - self.text[self.at..].trim_ascii_start().len();
        self.text.get(self.at).copied()
    }

    fn take(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    fn expected(&self, what: &str) -> Error {
        Error::runtime(format!("Expected {what} but found invalid token at character {}", self.at + 1))
    }
}
