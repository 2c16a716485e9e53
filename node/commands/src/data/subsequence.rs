//! `LCS`: the longest common subsequence of two strings.

use epsilon_resp::{Reply, Request};

use super::Outcome;
use super::typed::Typed;
use crate::arguments::{integer, option_value};
use crate::{CommandError, Context, Keyword};

/// Bounds time and memory, and keeps the shorter string's length, and so every cell, within 16 bits.
const MAX_TABLE_CELLS: usize = 1 << 24;

/// Bytes that are consecutive in the subsequence and in both strings.
struct Run {
    starts: [usize; 2],
    len: usize,
}

pub fn lcs(context: &mut Context, request: Request) -> Outcome {
    request.args_from(1).take(2).for_each(|key| _ = context.keyspace.read(key));
    let string = |index| {
        let value = context.keyspace.peek(request.arg(index)).string();
        value.map_err(|_| CommandError::Invalid("The specified keys must contain string values"))
    };
    let (first, second) = (string(1)?.unwrap_or_default(), string(2)?.unwrap_or_default());
    let (mut wants_len, mut wants_runs, mut with_run_lens, mut min_run_len) = (false, false, false, 0);
    let mut arguments = request.args_from(3);
    while let Some(option) = arguments.next() {
        match &*Keyword::new(option) {
            b"len" => wants_len = true,
            b"idx" => wants_runs = true,
            b"withmatchlen" => with_run_lens = true,
            b"minmatchlen" => min_run_len = integer(option_value(&mut arguments)?)?.max(0) as usize,
            _ => return Err(CommandError::Syntax),
        }
    }
    if wants_len && wants_runs {
        return Err(CommandError::Invalid("If you want both the length and indexes, please just use IDX."));
    }
    let mut runs = common_runs(first, second)?;
    let len = runs.iter().map(|run| run.len).sum();
    if wants_runs {
        runs.retain(|run| run.len >= min_run_len);
        write_runs(&runs, len, with_run_lens, context.reply);
    } else if wants_len {
        context.reply.count(len);
    } else {
        let parts: Vec<_> = runs.iter().rev().map(|run| &first[run.starts[0]..][..run.len]).collect();
        context.reply.bulk(&parts.concat());
    }
    Ok(())
}

/// From the last run to the first.
fn common_runs(first: &[u8], second: &[u8]) -> Result<Vec<Run>, CommandError> {
    let width = second.len() + 1;
    let cells = (first.len() + 1).saturating_mul(width);
    if cells > MAX_TABLE_CELLS {
        return Err(CommandError::Invalid(
            "the strings are too long for LCS: their lengths may multiply to 16 million",
        ));
    }
    // The cell in a row and column is the answer's length for so many bytes of the first and of the second.
    let mut lengths = vec![0u16; cells];
    for (row, first_byte) in first.iter().enumerate() {
        for (column, second_byte) in second.iter().enumerate() {
            let diagonal = row * width + column;
            lengths[diagonal + width + 1] = if first_byte == second_byte {
                lengths[diagonal] + 1
            } else {
                lengths[diagonal + 1].max(lengths[diagonal + width])
            };
        }
    }
    let (mut row, mut column, mut runs) = (first.len(), second.len(), Vec::<Run>::new());
    while row > 0 && column > 0 {
        if first[row - 1] == second[column - 1] {
            let len = runs.pop_if(|run| run.starts == [row, column]).map_or(1, |run| run.len + 1);
            (row, column) = (row - 1, column - 1);
            runs.push(Run { starts: [row, column], len });
        } else if lengths[(row - 1) * width + column] > lengths[row * width + column - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    Ok(runs)
}

fn write_runs(runs: &[Run], total_len: usize, with_run_lens: bool, reply: &mut Reply) {
    reply.map(2);
    reply.bulk(b"matches");
    reply.array(runs.len());
    for run in runs {
        reply.array(2 + usize::from(with_run_lens));
        for start in run.starts {
            reply.array(2);
            reply.count(start);
            reply.count(start + run.len - 1);
        }
        if with_run_lens {
            reply.count(run.len);
        }
    }
    reply.bulk(b"len");
    reply.count(total_len);
}
