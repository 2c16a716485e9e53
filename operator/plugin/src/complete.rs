//! Completion of `kubectl epsilon`. kubectl runs a program named `kubectl_complete-epsilon` with the words so far, and
//! a link of that name to this program will do.

use std::env;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use clap::{Arg, Command, CommandFactory, FromArgMatches};
use epsilon_crds::{CacheCluster, CachePolicy};
use kube::ResourceExt;

use crate::kubeconfig::Flags;
use crate::namespace::{Kind, Namespace};
use crate::{Arguments, screen};

/// Tells the shell not to fall back on the names of files.
const NO_FILES: &str = ":4";
const PATIENCE: Duration = Duration::from_secs(2);

/// The words after `kubectl epsilon`, if that is why the program runs. The last is the one being typed.
pub fn request() -> Option<Vec<String>> {
    let mut arguments = env::args_os();
    let is_asked = Path::new(&arguments.next()?).file_stem()? == "kubectl_complete-epsilon";
    is_asked.then(|| arguments.map(|word| word.to_string_lossy().into_owned()).collect())
}

pub async fn answer(words: &[String]) -> Result<()> {
    let (typed, before) = words.split_last().map_or(("", words), |(last, before)| (last, before));
    let mut root = Arguments::command();
    root.build();
    let candidates = match expected(&root, before, typed) {
        Expected::Words(words) => words,
        Expected::ValueOf(argument) if argument.get_value_names().is_some_and(|names| names == ["FILE"]) => {
            return Ok(());
        }
        Expected::ValueOf(argument) => {
            tokio::time::timeout(PATIENCE, values(argument, before)).await.ok().and_then(Result::ok).unwrap_or_default()
        }
    };
    let matching = candidates.iter().map(String::as_str).filter(|candidate| candidate.starts_with(typed));
    screen::print(&matching.chain([NO_FILES]).flat_map(|line| [line, "\n"]).collect::<String>())
}

enum Expected<'a> {
    /// Each may be followed by a tab and its description.
    Words(Vec<String>),
    ValueOf(&'a Arg),
}

fn expected<'a>(root: &'a Command, before: &[String], typed: &str) -> Expected<'a> {
    let (mut command, mut open_flag, mut positionals) = (root, None, 0);
    for word in before {
        if open_flag.take().is_some() {
            continue;
        }
        if word.starts_with('-') {
            let spells = |flag: &&Arg| {
                flag.get_long().is_some_and(|long| *word == format!("--{long}"))
                    || flag.get_short().is_some_and(|short| *word == format!("-{short}"))
            };
            open_flag = command.get_arguments().find(spells).filter(|flag| flag.get_action().takes_values());
        } else if let Some(subcommand) = command.find_subcommand(word) {
            command = subcommand;
        } else {
            positionals += 1;
        }
    }
    let described = |word: String, help: Option<_>| help.map(|help| format!("{word}\t{help}")).unwrap_or(word);
    match open_flag.or(command.get_positionals().nth(positionals).filter(|_| !typed.starts_with('-'))) {
        Some(argument) => Expected::ValueOf(argument),
        None if typed.starts_with('-') => {
            let flag = |flag: &Arg| Some(described(format!("--{}", flag.get_long()?), flag.get_help().cloned()));
            Expected::Words(command.get_arguments().filter_map(flag).collect())
        }
        None => {
            let name = |each: &Command| described(each.get_name().to_owned(), each.get_about().cloned());
            Expected::Words(command.get_subcommands().map(name).collect())
        }
    }
}

async fn values(argument: &Arg, before: &[String]) -> Result<Vec<String>> {
    let flags = || {
        let words = ["kubectl-epsilon"].into_iter().chain(before.iter().map(String::as_str));
        Flags::from_arg_matches(&Arguments::command().ignore_errors(true).try_get_matches_from(words)?)
    };
    Ok(match argument.get_id().as_str() {
        "cache" => names::<CacheCluster>(&flags()?).await?,
        "policy" => names::<CachePolicy>(&flags()?).await?,
        "context" => flags()?.read_kubeconfig()?.contexts.into_iter().map(|context| context.name).collect(),
        _ => argument.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect(),
    })
}

async fn names<K: Kind>(flags: &Flags) -> Result<Vec<String>> {
    Ok(Namespace::open(flags).await?.list::<K>().await?.iter().map(ResourceExt::name_any).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expected_after(line: &str) -> Vec<String> {
        let mut root = Arguments::command();
        root.build();
        let words: Vec<_> = line.split(' ').map(str::to_owned).collect();
        let (typed, before) = words.split_last().unwrap();
        match expected(&root, before, typed) {
            Expected::Words(words) => words.iter().map(|word| word.split('\t').next().unwrap().to_owned()).collect(),
            Expected::ValueOf(argument) => vec![format!("<{}>", argument.get_id())],
        }
    }

    #[test]
    fn the_words_so_far_say_what_comes_next() {
        let cases = [
            ("", "status"),
            ("-n top ", "advise"),
            ("status ", "<cache>"),
            ("status --watch -n shop ", "<cache>"),
            ("status shop --", "--watch"),
            ("top -", "--context"),
            ("invalidate --policy ", "<policy>"),
            ("warm ", "<policy>"),
        ];
        for (line, next) in cases {
            assert!(expected_after(line).contains(&next.to_owned()), "{line:?}: {:?}", expected_after(line));
        }
        assert_eq!(expected_after("status shop "), [""; 0]);
    }
}
