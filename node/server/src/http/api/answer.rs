//! A command's reply in RESP2, taken apart without a copy.

use bytes::{Buf, Bytes};
use epsilon_resp::parse_integer;

use crate::http::problem::Problem;

#[derive(Debug)]
pub enum Answer {
    Null,
    Integer(i64),
    Text(Bytes),
    List(Vec<Answer>),
}

impl Answer {
    /// Removes one reply from the input. An error anywhere in it is the problem.
    pub fn take(input: &mut Bytes) -> Result<Self, Problem> {
        let line_bytes = input.iter().position(|&byte| byte == b'\n').filter(|&end| end >= 2);
        let line = input.split_to(line_bytes.ok_or_else(Problem::unexpected_reply)? + 1);
        let rest = line.slice(1..line.len() - 2);
        Ok(match (line[0], parse_integer(&rest)) {
            (b'-', _) => return Err(Problem::of_command(&String::from_utf8_lossy(&rest))),
            (b'+', _) => Self::Text(rest),
            (b':', Some(number)) => Self::Integer(number),
            (b'$' | b'*', Some(-1)) => Self::Null,
            (b'$', Some(length @ 0..)) if length as usize + 2 <= input.len() => {
                let text = input.split_to(length as usize);
                input.advance(2);
                Self::Text(text)
            }
            (b'*', Some(count)) => Self::List((0..count).map(|_| Self::take(input)).collect::<Result<_, _>>()?),
            _ => return Err(Problem::unexpected_reply()),
        })
    }

    /// Of a map. `Null` if it has no such field.
    pub fn field(&self, name: &str) -> &Self {
        self.pairs().find(|(field, _)| field.word() == Some(name)).map_or(&Self::Null, |(_, value)| value)
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&Self, &Self)> {
        self.items().chunks_exact(2).map(|pair| (&pair[0], &pair[1]))
    }

    pub fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }

    pub fn bytes(&self) -> Option<&Bytes> {
        if let Self::Text(bytes) = self { Some(bytes) } else { None }
    }

    pub fn word(&self) -> Option<&str> {
        str::from_utf8(self.bytes()?).ok()
    }

    pub fn integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self { Some(*number) } else { None }
    }
}
