//! Lua matches patterns in C, where no hook can stop it, and a pattern that backtracks can take years. So each search
//! is first rehearsed here, step for step and against the clock. Lua then repeats work that is known to end in time.

use std::rc::Rc;

use mlua::{Error, Function, Lua, Result, String as Text, Value};

use crate::engine::Budget;

/// The limit of later releases of Lua. That of 5.1 is the size of the thread's stack.
const MAX_DEPTH: usize = 200;
const STEPS_PER_CHECK: usize = 1 << 14;
/// `find` takes a pattern with none of these literally.
const SPECIAL_BYTES: &[u8] = b"^$*+?.([%-";

struct Search<'a> {
    text: &'a [u8],
    budget: &'a Budget,
    /// The start of each capture, and its end once it is closed.
    captures: Vec<(usize, Option<usize>)>,
    steps: usize,
}

/// Takes the name of the string function, and then its arguments.
pub fn rehearsal(lua: &Lua, budget: Rc<Budget>) -> Result<Function<'_>> {
    lua.create_function(move |lua, (name, text, whole_pattern, third, fourth): (Text, Text, Text, Value, Value)| {
        let (name, text) = (name.as_bytes(), text.as_bytes());
        // Lua 5.1 ends a pattern at its first zero byte, unless it takes it literally.
        let pattern = whole_pattern.as_bytes().split(|&byte| byte == 0).next().unwrap_or_default();
        let mut search = Search { text, budget: &budget, captures: Vec::new(), steps: 0 };
        match name {
            b"gmatch" => search.count_matches(0, pattern, false, usize::MAX).map(drop),
            b"gsub" => {
                let limit = integer(lua, fourth)?.and_then(|limit| usize::try_from(limit).ok());
                let count = search.count_matches(0, pattern, true, limit.unwrap_or(usize::MAX))?;
                // Lua reads the whole replacement for each match, even if it is all captures that come to nothing.
                budget.check_bytes(third.as_string().map_or(0, |text| text.as_bytes().len()).saturating_mul(count))
            }
            _ => {
                let start = integer(lua, third)?.unwrap_or(1);
                let start = if start < 0 { start + text.len() as i64 } else { start - 1 };
                let start = start.clamp(0, text.len() as i64) as usize;
                let is_literal = !matches!(fourth, Value::Nil | Value::Boolean(false))
                    || !pattern.iter().any(|byte| SPECIAL_BYTES.contains(byte));
                if name == b"find" && is_literal {
                    search.find_literal(start, whole_pattern.as_bytes())
                } else {
                    search.count_matches(start, pattern, true, 1).map(drop)
                }
            }
        }
    })
}

/// `None` too for a number that C may turn into any other, so that the whole text is rehearsed.
fn integer(lua: &Lua, value: Value<'_>) -> Result<Option<i64>> {
    Ok(lua.coerce_number(value)?.filter(|number| number.abs() <= i32::MAX.into()).map(|number| number as i64))
}

impl Search<'_> {
    fn spend(&mut self, steps: usize) -> Result<()> {
        self.steps += steps;
        if self.steps >= STEPS_PER_CHECK {
            self.steps = 0;
            self.budget.check_time()?;
        }
        Ok(())
    }

    fn find_literal(&mut self, start: usize, wanted: &[u8]) -> Result<()> {
        let Some(first) = wanted.first() else { return Ok(()) };
        for candidate in self.text[start..].windows(wanted.len()).filter(|candidate| candidate[0] == *first) {
            self.spend(wanted.len())?;
            if candidate == wanted {
                break;
            }
        }
        Ok(())
    }

    fn count_matches(&mut self, mut at: usize, pattern: &[u8], may_anchor: bool, limit: usize) -> Result<usize> {
        let (anchored, mut count) = (pattern.strip_prefix(b"^").filter(|_| may_anchor), 0);
        while at <= self.text.len() && count < limit {
            self.captures.clear();
            let end = self.end_of_match(at, anchored.unwrap_or(pattern), 0)?;
            count += usize::from(end.is_some());
            if anchored.is_some() {
                break;
            }
            at = end.unwrap_or(at).max(at + 1);
        }
        Ok(count)
    }

    /// A malformed pattern matches nothing here, and gets its error from Lua.
    fn end_of_match(&mut self, mut at: usize, mut pattern: &[u8], depth: usize) -> Result<Option<usize>> {
        if depth > MAX_DEPTH {
            return Err(Error::runtime("pattern too complex"));
        }
        let text = self.text;
        loop {
            self.spend(1)?;
            let (next, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == text.len()).then_some(at)),
                [b'(', rest @ ..] => {
                    self.captures.push((at, None));
                    let end = self.end_of_match(at, rest, depth + 1)?;
                    self.captures.truncate(self.captures.len() - usize::from(end.is_none()));
                    return Ok(end);
                }
                [b')', rest @ ..] => {
                    let Some(open) = self.captures.iter().rposition(|(_, end)| end.is_none()) else { return Ok(None) };
                    self.captures[open].1 = Some(at);
                    let end = self.end_of_match(at, rest, depth + 1)?;
                    self.captures[open].1 = end.and(Some(at));
                    return Ok(end);
                }
                [b'%', b'b', open, close, rest @ ..] => {
                    let length = balanced_length(&text[at..], *open, *close);
                    self.spend(if text.get(at) == Some(open) { length.unwrap_or(text.len() - at) } else { 0 })?;
                    (length.map(|length| at + length), rest)
                }
                [b'%', b'f', set @ ..] => {
                    let (set, rest) = set.split_at(item_length(set));
                    self.spend(set.len())?;
                    let holds = |at: usize| matches(set, text.get(at).copied().unwrap_or(0));
                    ((!holds(at.wrapping_sub(1)) && holds(at)).then_some(at), rest)
                }
                [b'%', digit @ b'1'..=b'9', rest @ ..] => {
                    let Some(&(start, Some(end))) = self.captures.get(usize::from(digit - b'1')) else {
                        return Ok(None);
                    };
                    self.spend(end - start)?;
                    (text[at..].starts_with(&text[start..end]).then_some(at + end - start), rest)
                }
                _ => {
                    let (item, rest) = pattern.split_at(item_length(pattern));
                    if let [repetition @ (b'?' | b'*' | b'+' | b'-'), rest @ ..] = rest {
                        return self.repeat(at, item, *repetition, rest, depth + 1);
                    }
                    (self.accepts(item, at)?.then_some(at + 1), rest)
                }
            };
            let Some(next) = next else { return Ok(None) };
            (at, pattern) = (next, rest);
        }
    }

    fn repeat(&mut self, at: usize, item: &[u8], repetition: u8, rest: &[u8], depth: usize) -> Result<Option<usize>> {
        let mut reach = at;
        loop {
            if repetition == b'-'
                && let Some(end) = self.end_of_match(reach, rest, depth)?
            {
                return Ok(Some(end));
            }
            if repetition == b'?' && reach > at || !self.accepts(item, reach)? {
                break;
            }
            reach += 1;
        }
        let shortest = at + usize::from(repetition == b'+');
        for from in (shortest..=reach).rev().take_while(|_| repetition != b'-') {
            if let Some(end) = self.end_of_match(from, rest, depth)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    fn accepts(&mut self, item: &[u8], at: usize) -> Result<bool> {
        self.spend(item.len())?;
        Ok(self.text.get(at).is_some_and(|&byte| matches(item, byte)))
    }
}

fn balanced_length(text: &[u8], open: u8, close: u8) -> Option<usize> {
    let mut depth = 1;
    let closes = |&byte: &u8| {
        depth += if byte == close { -1 } else { i64::from(byte == open) };
        depth == 0
    };
    Some(text.strip_prefix(&[open])?.iter().position(closes)? + 2)
}

/// Of the byte, class or set at the start of a pattern.
fn item_length(pattern: &[u8]) -> usize {
    let length = match pattern {
        [b'%', ..] => 2,
        [b'[', set @ ..] => {
            let mut at = 1 + usize::from(set.starts_with(b"^"));
            loop {
                at += if pattern.get(at) == Some(&b'%') { 2 } else { 1 };
                if pattern.get(at).is_none_or(|&byte| byte == b']') {
                    break at + 1;
                }
            }
        }
        _ => 1,
    };
    length.min(pattern.len())
}

fn matches(item: &[u8], byte: u8) -> bool {
    match item {
        [b'.'] => true,
        [b'%', class] => is_in_class(*class, byte),
        [b'[', b'^', set @ .., b']'] => !is_in_set(set, byte),
        [b'[', set @ .., b']'] => is_in_set(set, byte),
        _ => item == [byte],
    }
}

fn is_in_set(mut set: &[u8], byte: u8) -> bool {
    loop {
        let found;
        (found, set) = match set {
            [] => return false,
            [b'%', class, rest @ ..] => (is_in_class(*class, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if found {
            return true;
        }
    }
}

fn is_in_class(class: u8, byte: u8) -> bool {
    let is_member = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => byte.is_ascii_whitespace() || byte == b'\x0b',
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return class == byte,
    };
    is_member == class.is_ascii_lowercase()
}
