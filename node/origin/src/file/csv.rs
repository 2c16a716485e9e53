//! Finds a CSV file's header and separator by the columns that it must have, and reads the rows below.

use std::collections::HashMap;

use epsilon_control::origin::Table;
use serde_json::Value;

use super::records::{Record, Records};
use super::rows::Builder;
use super::{Cause, Flaw, places_of, text};

/// Of two that fit equally, the later wins.
const SEPARATORS: [char; 4] = ['|', '\t', ';', ','];
/// How many lines of titles and notes may stand above the header.
const MAX_TITLE_LINES: usize = 50;
/// As spreadsheets begin a row of sums. In lower case, such a word is more likely a key.
const TOTALS: [&str; 7] = ["Total", "Totals", "TOTAL", "TOTALS", "Grand Total", "Grand total", "Sum"];

pub fn read(text: &str, table: &Table, rows: &mut Builder) -> Result<(), Flaw> {
    let (header, mut records) = find_header(text, table)?;
    let key_place = column(&header, &table.key_column)?;
    let value_place = table.value_column.as_ref().map(|name| column(&header, name)).transpose()?;
    if value_place.is_none() {
        check_names_differ(&header)?;
    }
    let expected = header.width();
    // Some programs leave out a row's last fields if they are empty, but a lone field is a note or a cut-off row.
    let needed = (key_place.max(value_place.unwrap_or(1)) + 1).min(expected);

    let mut totals_line = None;
    while let Some(row) = records.read()? {
        let is_header_again = row.width() == expected && row.fields[..expected] == header.fields[..expected];
        if row.width() == 0 || is_header_again {
            continue;
        }
        if row.width() > expected {
            return Err((row.line, Cause::TooManyFields { found: row.width(), expected }));
        }
        if row.fields.len() < needed {
            return Err((row.line, Cause::TooFewFields { found: row.fields.len(), expected }));
        }
        totals_line = TOTALS.contains(&row.fields[0].trim_end_matches(':')).then_some(row.line);
        let value = value_place.map_or_else(|| as_json(&header, &row).into(), |place| row.fields[place].clone());
        rows.push(row.line, &row.fields[key_place], &value)?;
    }
    totals_line.map_or(Ok(()), |line| Err((line, Cause::Totals)))
}

/// Excel's first line, such as `sep=;`.
pub fn announced_separator(line: &str) -> Option<char> {
    let (name, rest) = line.trim_start_matches('"').split_once('=')?;
    rest.chars().next().filter(|letter| name.eq_ignore_ascii_case("sep") && !letter.is_alphanumeric())
}

/// The first line that names the most of the wanted columns, and the records below it.
fn find_header<'a>(text: &'a str, table: &Table) -> Result<(Record<'a>, Records<'a>), Flaw> {
    let first_line = text::filled_lines(text).next().map_or(1, |(number, _)| number);
    let announced = text.lines().nth(first_line - 1).and_then(announced_separator);
    let separators = announced.as_ref().map_or(&SEPARATORS[..], std::slice::from_ref);
    let fit = |header: &Record| {
        let wanted = table.value_column.iter().chain([&table.key_column]);
        // A title of one word may be the key column's name.
        (wanted.filter(|name| !places(header, name).is_empty()).count(), header.width() > 1)
    };

    let starts = (1..)
        .zip(text.split_inclusive('\n'))
        .scan(text, |rest, (line, content)| Some((line, std::mem::replace(rest, &rest[content.len()..]), content)));
    let filled = starts.filter(|(_, _, content)| !content.trim().is_empty()).skip(usize::from(announced.is_some()));
    let candidates = filled.take(MAX_TITLE_LINES + 1).filter_map(|(line, rest, _)| {
        let readings = separators.iter().filter_map(|&separator| {
            let mut records = Records { rest, line, separator };
            Some((records.read().ok()??, records))
        });
        readings.max_by_key(|(header, _)| (fit(header), header.width()))
    });
    let best = candidates.min_by_key(|(header, _)| std::cmp::Reverse(fit(header)));
    best.ok_or_else(|| (first_line, Cause::NoColumn(table.key_column.clone())))
}

fn places(header: &Record, name: &str) -> Vec<usize> {
    places_of(name, header.fields[..header.width()].iter().map(|field| field.trim()))
}

fn column(header: &Record, name: &str) -> Result<usize, Flaw> {
    match places(header, name)[..] {
        [] => Err((header.line, Cause::NoColumn(name.to_owned()))),
        [place] => Ok(place),
        [first, second, ..] => Err((header.line, Cause::SameName(first + 1, second + 1))),
    }
}

fn named_columns<'a>(header: &'a Record) -> impl Iterator<Item = (usize, &'a str)> {
    header.fields.iter().map(|name| name.trim()).enumerate().filter(|(_, name)| !name.is_empty())
}

fn check_names_differ(header: &Record) -> Result<(), Flaw> {
    let mut seen = HashMap::new();
    let twins = named_columns(header).find_map(|(place, name)| Some((seen.insert(name, place)?, place)));
    twins.map_or(Ok(()), |(first, second)| Err((header.line, Cause::SameName(first + 1, second + 1))))
}

/// Every field is a string, in the header's order.
fn as_json(header: &Record, row: &Record) -> String {
    let members = named_columns(header).map(|(place, name)| {
        format!("{}:{}", Value::from(name), Value::from(row.fields.get(place).map_or("", |field| field)))
    });
    format!("{{{}}}", members.collect::<Vec<_>>().join(","))
}
