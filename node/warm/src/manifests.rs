//! A plan from the manifests of a node that runs alone, where there is no operator to make one.

use std::path::PathBuf;

use epsilon_control::warmup::Plan;
use epsilon_crds::manifest::{self, Objects};
use epsilon_crds::policy::{KeyList, ValidWarmup, WarmupSource};
use epsilon_crds::references::{LastGood, Reference, Resolver, contents};

use crate::failure::Failure;
use crate::job::Input;

pub fn read(paths: &[PathBuf], name: Option<&str>) -> Result<(Plan, Input), Failure> {
    let checked = manifest::load(paths);
    if let Some(finding) = checked.findings.first() {
        return Err(Failure::lasting(finding));
    }
    let warmup = choose(&checked.warmups, name).map_err(Failure::Lasting)?;
    Ok((warmup.plan.clone(), input(&warmup.written.source, &checked.objects)?))
}

fn choose<'a>(warmups: &'a [ValidWarmup], name: Option<&str>) -> Result<&'a ValidWarmup, String> {
    let names = warmups.iter().map(|warmup| warmup.plan.policy.as_str()).collect::<Vec<_>>().join(", ");
    match (warmups, name) {
        ([], _) => Err("no policy in these files has a warmup".to_owned()),
        ([only], None) => Ok(only),
        (_, None) => Err(format!("name the policy to warm: {names}")),
        (_, Some(name)) => (warmups.iter().find(|warmup| warmup.plan.policy == name))
            .ok_or_else(|| format!("no policy named {name} has a warmup; these do: {names}")),
    }
}

/// What a Job would find mounted or in its environment.
fn input(source: &WarmupSource, objects: &Objects) -> Result<Input, Failure> {
    let (mut input, mut resolver) = (Input::default(), Resolver::new(objects, LastGood::default()));
    let file = match source {
        WarmupSource { file: Some(file), .. } => Some((&file.config_map_name, &file.key)),
        WarmupSource { keys: Some(KeyList { config_map_name: Some(name), key: Some(key), .. }), .. } => {
            Some((name, key))
        }
        _ => None,
    };
    if let Some((name, key)) = file {
        let read = |entries: &_| contents::file(entries, key).map(<[u8]>::to_vec);
        input.content = resolver.require("spec.warmup.source", Reference::config_map(name), read);
    }
    if let Some(name) = source.redis.as_ref().and_then(|redis| redis.secret_name.as_ref())
        && let Some((username, password)) =
            resolver.require("spec.warmup.source", Reference::secret(name), contents::login)
    {
        (input.username, input.password) = (username, Some(password));
    }
    match resolver.finish().0.first() {
        Some(gap) => Err(Failure::Lasting(format!("{}: {}", gap.problem.field, gap.problem.message))),
        None => Ok(input),
    }
}
