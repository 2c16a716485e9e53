//! Replies as Lua values, and Lua values as replies, by the rules of Redis.

use epsilon_resp::{Protocol, Reply, parse_integer};
use mlua::{Error, IntoLua, Lua, Result, Table, Value};

use crate::engine::Budget;

const MAX_DEPTH: usize = 100;

/// Takes one reply, which this node wrote, off the front of `input`.
pub fn read<'lua>(lua: &'lua Lua, input: &mut &[u8]) -> Result<Value<'lua>> {
    let malformed = || Error::runtime("a command gave a malformed reply");
    let line = input.iter().position(|&byte| byte == b'\n').and_then(|end| input.split_off(..=end));
    let Some([marker, text @ .., b'\r', b'\n']) = line else { return Err(malformed()) };
    let number = parse_integer(text).unwrap_or(0);
    let tagged = |tag, value: Value<'lua>| lua.create_table_from([(tag, value)]).map(Value::Table);
    match marker {
        b'+' => tagged("ok", Value::String(lua.create_string(text)?)),
        b'-' => tagged("err", Value::String(lua.create_string(text)?)),
        b':' => Ok(Value::Number(number as f64)),
        b'_' => Ok(Value::Nil),
        b',' => tagged("double", String::from_utf8_lossy(text).parse::<f64>().map_err(|_| malformed())?.into_lua(lua)?),
        b'$' | b'*' if number < 0 => Ok(Value::Boolean(false)),
        b'$' | b'=' => {
            let bytes = input.split_off(..number as usize + 2).ok_or_else(malformed)?;
            lua.create_string(&bytes[..number as usize]).map(Value::String)
        }
        _ => {
            let table = lua.create_table()?;
            for index in 1..=number {
                let element = read(lua, input)?;
                match marker {
                    b'%' => table.raw_set(element, read(lua, input)?)?,
                    b'~' => table.raw_set(element, true)?,
                    _ => table.raw_set(index, element)?,
                }
            }
            match marker {
                b'%' => tagged("map", Value::Table(table)),
                b'~' => tagged("set", Value::Table(table)),
                _ => Ok(Value::Table(table)),
            }
        }
    }
}

pub struct Writer<'a> {
    pub budget: &'a Budget,
    pub reply: &'a mut Reply,
    /// Where this reply began.
    pub start: usize,
}

impl Writer<'_> {
    pub fn write(&mut self, value: Value<'_>, depth: usize) -> Result<()> {
        // A table can hold the same table many times over, so a reply can be far larger than the value.
        self.budget.check_bytes(self.reply.bytes.len() - self.start)?;
        match value {
            Value::String(text) => self.reply.bulk(text.as_bytes()),
            Value::Integer(number) => self.reply.integer(number),
            Value::Number(number) => self.reply.integer(number as i64),
            Value::Boolean(truth) if self.budget.protocol.get() == Protocol::Resp3 => match self.reply.protocol {
                Protocol::Resp2 => self.reply.integer(truth.into()),
                Protocol::Resp3 => self.reply.bytes.extend_from_slice(if truth { b"#t\r\n" } else { b"#f\r\n" }),
            },
            Value::Boolean(true) => self.reply.integer(1),
            Value::Table(_) if depth >= MAX_DEPTH => self.reply.error("ERR reached lua stack limit"),
            Value::Table(table) => self.write_table(table, depth + 1)?,
            _ => self.reply.null(),
        }
        Ok(())
    }

    fn write_table(&mut self, table: Table<'_>, depth: usize) -> Result<()> {
        self.budget.check_time()?;
        if let Value::String(message) = table.raw_get("err")? {
            self.reply.error(message.to_string_lossy());
        } else if let Value::String(status) = table.raw_get("ok")? {
            self.reply.simple(&status.to_string_lossy().replace(['\r', '\n'], " "));
        } else if let Ok(number) = table.raw_get("double") {
            self.reply.double(number);
        } else if let Value::Table(map) = table.raw_get("map")? {
            self.reply.map(map.clone().pairs::<Value, Value>().count());
            map.for_each(|key, value| self.write(key, depth).and_then(|()| self.write(value, depth)))?;
        } else if let Value::Table(set) = table.raw_get("set")? {
            self.reply.set(set.clone().pairs::<Value, Value>().count());
            set.for_each(|member, _: Value| self.write(member, depth))?;
        } else {
            self.reply.array(table.clone().sequence_values::<Value>().count());
            table.sequence_values().try_for_each(|element| self.write(element?, depth))?;
        }
        Ok(())
    }
}
