//! One key on each line.

use std::collections::HashSet;

use super::{Cause, Flaw, csv, text};

/// A key may hold one, and a spreadsheet puts them between columns.
const SEPARATORS: [char; 2] = [',', ';'];
const MAX_TITLE_LINES: usize = 3;

pub fn read(text: &str) -> Result<Vec<String>, Flaw> {
    let mut lines: Vec<_> = text::filled_lines(text).collect();
    match lines.first().map(|&(number, line)| (number, line, line.as_bytes())) {
        Some((number, _, [b'[' | b'{'] | [b'[' | b'{', b'"' | b'{', ..])) => {
            return Err((number, Cause::NotAList("JSON")));
        }
        Some((number, _, [b'<', b'!' | b'?', ..] | [b'<', b'h', b't', b'm', b'l', ..])) => {
            return Err((number, Cause::NotAList("a web page")));
        }
        Some((_, line, _)) if csv::announced_separator(line).is_some() => drop(lines.remove(0)),
        _ => {}
    }
    // Empty columns leave separators at the end of every line.
    if lines.iter().all(|(_, line)| line.ends_with(SEPARATORS)) {
        lines.iter_mut().for_each(|(_, line)| *line = line.trim_end_matches(SEPARATORS).trim_end());
    }
    lines.retain(|(_, line)| !matches!(line.trim_matches(SEPARATORS), "" | "\"\""));
    lines.retain(|(_, line)| !line.starts_with("# "));
    lines.drain(..title_length(&lines));
    let divided: Vec<_> =
        lines.iter().filter(|(_, line)| unquoted(line).is_none() && line.contains(SEPARATORS)).collect();
    if 2 * divided.len() > lines.len() {
        return Err((divided[0].0, Cause::SeveralColumns));
    }

    let (mut keys, mut seen) = (Vec::new(), HashSet::new());
    for (number, line) in lines {
        let key = match unquoted(line) {
            Some(quoted) => quoted.replace("\"\"", "\""),
            None if line.contains('\t') => return Err((number, Cause::NotAList("a table"))),
            None if line.starts_with('"') && line.matches('"').count() == 1 => {
                return Err((number, Cause::UnclosedQuote));
            }
            None => line.to_owned(),
        };
        if seen.insert(line) {
            keys.push(key);
        }
    }
    Ok(keys)
}

/// A title is words, and an empty line sets it off from a key that is not.
fn title_length(lines: &[(usize, &str)]) -> usize {
    let worded = lines.iter().take_while(|(_, line)| line.contains(' ')).count();
    let is_set_off = worded > 0 && lines.get(worded).is_some_and(|(number, _)| *number > lines[worded - 1].0 + 1);
    if is_set_off && worded <= MAX_TITLE_LINES { worded } else { 0 }
}

/// `None` unless the whole line is one quoted field.
fn unquoted(line: &str) -> Option<&str> {
    let inner = line.strip_prefix('"')?.strip_suffix('"')?;
    inner.split("\"\"").all(|part| !part.contains('"')).then_some(inner)
}
