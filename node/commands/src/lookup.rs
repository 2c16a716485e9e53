//! Finds a command by name, in a hash table that is built at compile time.

use epsilon_resp::Request;

use crate::table::ROWS;
use crate::{Command, CommandError};

const SLOT_BITS: u32 = 10;
const SLOT_COUNT: usize = 1 << SLOT_BITS;
const FINGERPRINT_BYTES: usize = size_of::<u64>();

static COMMANDS: [Command; ROWS.len()] = {
    let (mut commands, mut index) = ([ROWS[0]; ROWS.len()], 0);
    while index < ROWS.len() {
        commands[index] = Command { index, ..ROWS[index] };
        index += 1;
    }
    commands
};

/// Open addressing. Commands early in the table are placed first, so they are found at the first probe.
static SLOTS: [Option<&Command>; SLOT_COUNT] = {
    assert!(COMMANDS.len() < SLOT_COUNT / 2);
    let mut slots = [None; SLOT_COUNT];
    let mut rest = COMMANDS.as_slice();
    while let [command, others @ ..] = rest {
        let mut slot = home_slot(command.fingerprint);
        while slots[slot].is_some() {
            slot = (slot + 1) % SLOT_COUNT;
        }
        slots[slot] = Some(command);
        rest = others;
    }
    slots
};

/// The start of a name, in lower case, as one number.
#[inline]
pub(crate) const fn fingerprint(name: &[u8]) -> u64 {
    let (mut word, mut index) = (0, 0);
    while index < name.len() && index < FINGERPRINT_BYTES {
        word = word << 8 | name[index].to_ascii_lowercase() as u64;
        index += 1;
    }
    word
}

#[inline]
const fn home_slot(fingerprint: u64) -> usize {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    (fingerprint.wrapping_mul(GOLDEN_RATIO) >> (u64::BITS - SLOT_BITS)) as usize
}

/// Every command, by group.
pub fn all() -> &'static [Command] {
    &COMMANDS
}

/// The command of this name, in any case.
#[inline]
pub fn lookup(name: &[u8]) -> Option<&'static Command> {
    let fingerprint = fingerprint(name);
    let mut slot = home_slot(fingerprint);
    loop {
        let command = SLOTS[slot]?;
        if command.fingerprint == fingerprint
            && command.name.len() == name.len()
            && (name.len() <= FINGERPRINT_BYTES || command.name.as_bytes().eq_ignore_ascii_case(name))
        {
            return Some(command);
        }
        slot = (slot + 1) % SLOT_COUNT;
    }
}

/// The command that a request names, if it has the right number of arguments.
#[inline]
pub fn resolve(request: Request<'_>) -> Result<&'static Command, CommandError> {
    match lookup(request.arg(0)) {
        Some(command) if command.accepts_arity(request.len()) => Ok(command),
        Some(command) => Err(CommandError::WrongArity(command.name)),
        None => Err(CommandError::unknown_command(request)),
    }
}
