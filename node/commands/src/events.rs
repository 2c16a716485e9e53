//! What keyspace notifications call the changes that commands make.

use std::fmt;

use epsilon_resp::Request;

use crate::{Command, Group};

/// One call that a command made on its keyspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mutation {
    Put { with_deadline: bool },
    Edit { emptied: bool },
    Remove,
    Expire,
    Persist,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// Its letter in `notify-keyspace-events`.
    class: u8,
    pub name: &'static str,
}

/// A value of `notify-keyspace-events`: one bit for each letter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EventClasses(pub u16);

const LETTERS: &[u8] = b"g$lshzxetdKE";
/// What `A` stands for.
const ALL: u16 = (1 << 10) - 1;

impl Event {
    pub const EXPIRED: Self = Self { class: b'x', name: "expired" };
    pub const DELETED: Self = Self { class: b'g', name: "del" };
    pub const EVICTED: Self = Self { class: b'e', name: "evicted" };

    /// `is_first_key` tells a source from a destination.
    pub fn of(command: &Command, request: Request<'_>, is_first_key: bool, mutation: Mutation) -> [Option<Self>; 2] {
        let generic = |name| Some(Self { class: b'g', name });
        let own = || Some(Self::named_after(command, request, is_first_key));
        match (mutation, command.name) {
            (Mutation::Remove, "rename" | "renamenx") => [generic("rename_from"), None],
            (Mutation::Remove, "move") => [generic("move_from"), None],
            (Mutation::Remove, _) => [Some(Self::DELETED), None],
            (Mutation::Expire, _) => [generic("expire"), None],
            (Mutation::Persist, _) => [generic("persist"), None],
            (Mutation::Put { with_deadline: true }, _) if command.group == Group::String => [own(), generic("expire")],
            (Mutation::Edit { emptied: true }, _) => [own(), Some(Self::DELETED)],
            (Mutation::Put { .. } | Mutation::Edit { .. }, _) => [own(), None],
        }
    }

    fn named_after(command: &Command, request: Request<'_>, is_first_key: bool) -> Self {
        let says =
            |at: usize, word: &str| request.get(at).is_some_and(|said| said.eq_ignore_ascii_case(word.as_bytes()));
        let after_keys = || command.key_positions(request).last().map_or(0, |last| last + 1);
        let either = |condition, then, otherwise| if condition { then } else { otherwise };
        let name = match command.name {
            "mset" | "msetnx" | "setnx" | "setex" | "psetex" | "getset" | "bitop" | "epsilon.set" => "set",
            "incr" | "decr" | "decrby" => "incrby",
            "bitfield" => "setbit",
            "rename" | "renamenx" => "rename_to",
            "copy" => "copy_to",
            "move" => "move_to",
            "sort" => "sortstore",
            "hmset" | "hsetnx" => "hset",
            "smove" => either(is_first_key, "srem", "sadd"),
            "zincrby" => "zincr",
            "zadd" => {
                let is_option = |at: &usize| ["nx", "xx", "gt", "lt", "ch", "incr"].iter().any(|word| says(*at, word));
                either((2..).take_while(is_option).any(|at| says(at, "incr")), "zincr", "zadd")
            }
            "zmpop" => either(says(after_keys(), "min"), "zpopmin", "zpopmax"),
            "lpushx" => "lpush",
            "rpushx" => "rpush",
            "lmpop" => either(says(after_keys(), "left"), "lpop", "rpop"),
            "rpoplpush" => either(is_first_key, "rpop", "lpush"),
            "lmove" if is_first_key => either(says(3, "left"), "lpop", "rpop"),
            "lmove" => either(says(4, "left"), "lpush", "rpush"),
            name => name,
        };
        let class = match command.group {
            Group::String | Group::Bitmap => b'$',
            Group::Hash => b'h',
            Group::Set => b's',
            Group::SortedSet => b'z',
            Group::List => b'l',
            _ if name == "sortstore" => b'l',
            _ => b'g',
        };
        Self { class, name }
    }
}

impl EventClasses {
    /// `None` if a letter is not one of `Ag$lshzxetdKE`.
    pub fn parse(letters: &[u8]) -> Option<Self> {
        let bits = |letter: &u8| if *letter == b'A' { Some(ALL) } else { bit(*letter) };
        letters.iter().try_fold(0, |all, letter| Some(all | bits(letter)?)).map(Self)
    }

    pub fn includes(self, event: Event) -> bool {
        self.has(event.class)
    }

    /// Whether events go to `__keyspace@…__:key`.
    pub fn by_key(self) -> bool {
        self.has(b'K')
    }

    /// Whether events go to `__keyevent@…__:event`.
    pub fn by_event(self) -> bool {
        self.has(b'E')
    }

    fn has(self, letter: u8) -> bool {
        bit(letter).is_some_and(|bit| self.0 & bit != 0)
    }
}

impl fmt::Display for EventClasses {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (all, rest) = if self.0 & ALL == ALL { ("A", Self(self.0 & !ALL)) } else { ("", *self) };
        let letters: String =
            LETTERS.iter().filter(|letter| rest.has(**letter)).map(|&byte| char::from(byte)).collect();
        write!(formatter, "{all}{letters}")
    }
}

fn bit(letter: u8) -> Option<u16> {
    LETTERS.iter().position(|&known| known == letter).map(|index| 1 << index)
}
