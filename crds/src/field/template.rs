//! Text in which `$(name)` stands for something.

use crate::problems::shown;

/// The name in each placeholder.
pub(crate) fn placeholders(written: &str) -> Result<Vec<&str>, String> {
    if written.contains("${") {
        return Err("must write a placeholder as $(name), not ${name}".to_owned());
    }
    let names = written.split("$(").skip(1).map(|rest| match rest.split_once(')') {
        Some((name, _)) if !name.is_empty() && name.trim() == name => Ok(name),
        Some(_) => Err("must have a name, with no spaces around it, in each $()".to_owned()),
        None => Err("must close each $( with )".to_owned()),
    });
    names.collect()
}

/// Whether every placeholder is one of `known`.
pub(crate) fn check(written: &str, known: &[&str]) -> Result<(), String> {
    let Some(unknown) = placeholders(written)?.into_iter().find(|name| !known.contains(name)) else { return Ok(()) };
    let known: Vec<_> = known.iter().map(|name| format!("$({name})")).collect();
    let exception = if known.is_empty() { String::new() } else { format!(" but {}", known.join(" or ")) };
    Err(format!("must have no placeholder{exception}, not {}", shown(&format!("$({unknown})"))))
}
