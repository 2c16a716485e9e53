//! What each kind of Secret and ConfigMap must hold. A message reads on from the object's name, and may name its keys
//! but never a value.

use epsilon_control::message::Password;

use super::Entries;

const PASSWORD: &str = "password";
const USERNAME: &str = "username";
const MAX_SECRET_BYTES: usize = 8192;
const MAX_HEADERS: usize = 32;

/// The keys under which a Secret holds the login of a Redis server.
#[derive(Clone, Debug, PartialEq)]
pub struct LoginKeys {
    pub username: Option<String>,
    pub password: String,
}

/// A user's: the present one, and during a rotation the one before.
pub fn passwords(entries: &Entries) -> Result<Vec<Password>, String> {
    rotating(entries, PASSWORD, "previousPassword")
}

/// A webhook's: the present one, and during a rotation the one before.
pub fn signing_keys(entries: &Entries) -> Result<Vec<Password>, String> {
    rotating(entries, "key", "previousKey")
}

pub fn login_keys(entries: &Entries) -> Result<LoginKeys, String> {
    let password = main_key(entries, PASSWORD, USERNAME)?;
    required_text(entries, password)?;
    Ok(LoginKeys { username: text(entries, USERNAME)?.map(|_| USERNAME.to_owned()), password: password.to_owned() })
}

/// The user name, if there is one, and the password of a Redis server.
pub fn login(entries: &Entries) -> Result<(Option<String>, Password), String> {
    let password = required_text(entries, &login_keys(entries)?.password)?;
    Ok((text(entries, USERNAME)?.map(|username| username.0), password))
}

/// Each key is the name of a header.
pub fn headers(entries: &Entries) -> Result<Vec<(String, Password)>, String> {
    if !(1..=MAX_HEADERS).contains(&entries.len()) {
        return Err(format!(
            "must have from 1 to {MAX_HEADERS} keys, each the name of a header, not {}",
            entries.len()
        ));
    }
    let header = |name: &String| {
        let value = required_text(entries, name)?;
        if value.0.contains(|character: char| character.is_control() && character != '\t') {
            return Err(format!("has a line break or control character inside {name}, which a header cannot hold"));
        }
        Ok((name.clone(), value))
    };
    entries.keys().map(header).collect()
}

pub fn file<'a>(entries: &'a Entries, key: &str) -> Result<&'a [u8], String> {
    entries.get(key).map(Vec::as_slice).ok_or_else(|| lacks(entries, key))
}

fn rotating(entries: &Entries, present: &str, previous: &str) -> Result<Vec<Password>, String> {
    let present = required_text(entries, main_key(entries, present, previous)?)?;
    Ok([present].into_iter().chain(text(entries, previous)?).collect())
}

/// `usual`, or whatever the only key besides `other` is called.
fn main_key<'a>(entries: &'a Entries, usual: &'a str, other: &str) -> Result<&'a str, String> {
    match entries.keys().filter(|key| *key != other).collect::<Vec<_>>()[..] {
        _ if entries.contains_key(usual) => Ok(usual),
        [only] => Ok(only),
        _ => Err(lacks(entries, usual)),
    }
}

fn required_text(entries: &Entries, key: &str) -> Result<Password, String> {
    text(entries, key)?.ok_or_else(|| format!("has nothing under {key}"))
}

/// Without the line end that `echo` or an editor leaves. `None` if absent or empty.
fn text(entries: &Entries, key: &str) -> Result<Option<Password>, String> {
    let bytes = entries.get(key).map_or(&[][..], Vec::as_slice);
    if bytes.len() > MAX_SECRET_BYTES {
        return Err(format!("has more than {MAX_SECRET_BYTES} bytes under {key}"));
    }
    let text = str::from_utf8(bytes).map_err(|_| format!("must have text in UTF-8 under {key}"))?;
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
    Ok((!text.is_empty()).then(|| Password(text.to_owned())))
}

fn lacks(entries: &Entries, key: &str) -> String {
    let keys: Vec<_> = entries.keys().take(8).map(String::as_str).collect();
    let found = if keys.is_empty() { "it is empty".to_owned() } else { format!("it has {}", keys.join(", ")) };
    format!("has no key {key} ({found})")
}
