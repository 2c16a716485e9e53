//! The runs of a policy's warm-up: when one is due, and what the status says of them.
//!
//! All that is remembered is in the status, so neither a new operator nor a Job that has been cleaned up causes a run.

use std::sync::Arc;

use epsilon_control::warmup::Outcome;
use epsilon_crds::WarmUpStatus;
use epsilon_crds::policy::{ValidWarmup, WARM_ANNOTATION};
use k8s_openapi::api::batch::v1::{Job, JobCondition};
use k8s_openapi::api::core::v1::{ContainerStateTerminated, Pod};
use kube::ResourceExt;
use kube::core::ObjectMeta;

use crate::children::names;
use crate::digest::short_digest;

const MAX_REQUEST_BYTES: usize = 256;

/// A run that the operator owes.
#[derive(Debug, PartialEq)]
pub struct Due {
    /// The same each time that it is worked out, so that a Job whose making went unrecorded is not made twice.
    pub job_name: String,
    revision: String,
    request: Option<String>,
}

pub fn due(policy: &ObjectMeta, warmup: &ValidWarmup, shown: Option<&WarmUpStatus>) -> Option<Due> {
    let revision = short_digest(&warmup.written);
    let asked = policy.annotations.as_ref().and_then(|annotations| annotations.get(WARM_ANNOTATION));
    let asked = asked.map(|text| text[..text.floor_char_boundary(MAX_REQUEST_BYTES)].to_owned());
    // A tool that syncs the policy may take the annotation away, which asks for nothing.
    let request = asked.or_else(|| shown?.request.clone());
    if shown.is_some_and(|shown| shown.revision == revision && shown.request == request) {
        return None;
    }
    let occasion = short_digest(&(&policy.uid, policy.generation, &request));
    Some(Due { job_name: names::warmup_job(policy.name.as_deref()?, &occasion), revision, request })
}

impl Due {
    pub fn started(self, job: &Job) -> WarmUpStatus {
        running(job, self.revision, self.request)
    }
}

/// The run after the one shown, whoever started it. They are taken in order, so that no failure goes unreported.
pub fn next(shown: &WarmUpStatus, jobs: &[Arc<Job>]) -> Option<WarmUpStatus> {
    let order = |job: &Job| (job.creation_timestamp(), job.name_any());
    let later = jobs.iter().filter(|job| order(job) > (shown.start_time.clone(), shown.job.clone()));
    let job = later.filter(|job| job.metadata.deletion_timestamp.is_none()).min_by_key(|job| order(job))?;
    Some(running(job, shown.revision.clone(), shown.request.clone()))
}

fn running(job: &Job, revision: String, request: Option<String>) -> WarmUpStatus {
    let (result, start_time) = (WarmUpStatus::RUNNING.to_owned(), job.creation_timestamp());
    WarmUpStatus { result, job: job.name_any(), start_time, revision, request, ..WarmUpStatus::default() }
}

/// `None` while the Job runs.
pub fn end_of(job: &Job) -> Option<&JobCondition> {
    let conditions = job.status.as_ref()?.conditions.as_ref()?;
    conditions.iter().find(|condition| condition.status == "True" && matches!(&*condition.type_, "Complete" | "Failed"))
}

/// `pods` are the Job's, as far as they still exist.
pub fn ended(shown: WarmUpStatus, end: &JobCondition, pods: &[Pod]) -> WarmUpStatus {
    let mut exits: Vec<_> = pods.iter().filter_map(exit_of).collect();
    exits.sort_by_key(|exit| (exit.exit_code == 0, &exit.finished_at));
    let tries = exits.iter().filter_map(|exit| serde_json::from_str::<Outcome>(exit.message.as_ref()?).ok());
    // A later try skips what the earlier ones loaded.
    let outcome = tries.reduce(|earlier, later| {
        let carried = if later.dry_run { 0 } else { earlier.loaded };
        Outcome {
            loaded: later.loaded.saturating_add(carried),
            skipped: later.skipped.saturating_sub(carried),
            ..later
        }
    });
    let count = |of: fn(&Outcome) -> u64| outcome.as_ref().map(|outcome| of(outcome).try_into().unwrap_or(i64::MAX));
    let cause = || {
        let crash = exits.last().map(|exit| {
            format!("its pod exited with code {} ({})", exit.exit_code, exit.reason.as_deref().unwrap_or("Error"))
        });
        let silence = || Some(format!("no pod of it ran to an end: {}", end.message.as_ref()?));
        outcome.as_ref().and_then(|outcome| outcome.error.clone()).or(crash).or_else(silence)
    };
    let (result, message) = match &*end.type_ {
        "Failed" => (WarmUpStatus::FAILED, cause()),
        _ if outcome.as_ref().is_some_and(|outcome| outcome.dry_run) => (WarmUpStatus::DRY_RUN, None),
        _ => (WarmUpStatus::SUCCEEDED, None),
    };
    WarmUpStatus {
        result: result.to_owned(),
        completion_time: end.last_transition_time.clone(),
        loaded: count(|outcome| outcome.loaded),
        skipped: count(|outcome| outcome.skipped),
        failed: count(|outcome| outcome.failed),
        message,
        ..shown
    }
}

pub fn vanished(shown: WarmUpStatus) -> WarmUpStatus {
    let message = Some("its Job was deleted before the operator saw it end".to_owned());
    WarmUpStatus { result: WarmUpStatus::UNKNOWN.to_owned(), message, ..shown }
}

/// The reason and note of the Event for a run that has just begun or ended.
pub fn event(run: &WarmUpStatus) -> (&'static str, String) {
    let (job, cause) = (&run.job, run.message.as_deref().unwrap_or("see its log"));
    let [loaded, skipped, failed] = [run.loaded, run.skipped, run.failed].map(Option::unwrap_or_default);
    match &*run.result {
        WarmUpStatus::RUNNING => ("WarmUpStarted", format!("The Job {job} is warming the cache.")),
        WarmUpStatus::FAILED => ("WarmUpFailed", format!("The Job {job} failed: {cause}")),
        _ if run.loaded.is_none() => ("WarmUpEnded", format!("The Job {job} has ended, and left no figures.")),
        WarmUpStatus::DRY_RUN => {
            ("WarmUpSucceeded", format!("The Job {job} would load {loaded} keys, and skip {skipped}."))
        }
        _ => (
            "WarmUpSucceeded",
            format!("The Job {job} loaded {loaded} keys; {skipped} were skipped and {failed} failed."),
        ),
    }
}

fn exit_of(pod: &Pod) -> Option<&ContainerStateTerminated> {
    let own =
        pod.status.as_ref()?.container_statuses.as_ref()?.iter().find(|status| status.name == names::WARMUP_CONTAINER);
    own?.state.as_ref()?.terminated.as_ref()
}

#[cfg(test)]
mod tests {
    use epsilon_crds::CachePolicy;
    use serde_json::{Value, from_value, json};

    use super::*;

    fn due_for(generation: i64, batch_size: u32, request: Option<&str>, shown: Option<&WarmUpStatus>) -> Option<Due> {
        let warmup = json!({"source": {"redis": {"url": "redis://old"}}, "batchSize": batch_size});
        let annotations = request.map(|request| json!({WARM_ANNOTATION: request}));
        let policy: CachePolicy = from_value(json!({
            "metadata": {"name": "products", "uid": "uid", "generation": generation, "annotations": annotations},
            "spec": {"cluster": "shop", "prefixes": [""], "warmup": warmup},
        }))
        .unwrap();
        due(&policy.metadata, &policy.validate().unwrap().warmup.unwrap(), shown)
    }

    fn job(name: &str, year: u16) -> Arc<Job> {
        let metadata = json!({"name": name, "creationTimestamp": format!("{year}-01-01T00:00:00Z")});
        Arc::new(from_value(json!({"metadata": metadata})).unwrap())
    }

    #[test]
    fn a_run_is_due_once_for_each_change_of_the_block_and_each_new_request() {
        let (mut shown, mut names) = (None, Vec::new());
        for (generation, batch_size, request, is_due) in [
            (1, 10, None, true),
            (2, 10, None, false),
            (3, 20, None, true),
            (4, 10, None, true),
            (4, 10, Some("now"), true),
            (4, 10, None, false),
            (4, 10, Some("now"), false),
            (4, 10, Some("again"), true),
        ] {
            let due = due_for(generation, batch_size, request, shown.as_ref());
            assert_eq!(due, due_for(generation, batch_size, request, shown.as_ref()));
            assert_eq!(due.is_some(), is_due, "{generation} {request:?}");
            if let Some(due) = due {
                assert!(!names.contains(&due.job_name));
                names.push(due.job_name.clone());
                shown = Some(due.started(&job("any", 2026)));
            }
        }
    }

    #[test]
    fn other_jobs_are_followed_in_order_and_cause_no_run() {
        let first = due_for(1, 10, None, None).unwrap().started(&job("first", 2021));
        let jobs = [job("third", 2023), job("earlier", 2020), job("second", 2022)];
        let second = next(&first, &jobs).unwrap();
        let third = next(&second, &jobs).unwrap();
        assert_eq!((&*second.job, &*third.job, next(&third, &jobs)), ("second", "third", None));
        assert_eq!(due_for(1, 10, None, Some(&third)), None);
    }

    #[test]
    fn the_end_is_told_by_the_program_or_else_by_its_exit_or_else_by_the_job() {
        let told = |kind: &str, exits: &[Value]| {
            let end = from_value(json!({"type": kind, "status": "True", "message": "past its deadline"})).unwrap();
            let pod =
                |exit| json!({"status": {"containerStatuses": [{"name": "warm", "state": {"terminated": exit}}]}});
            let pods: Vec<Pod> = exits.iter().map(|exit| from_value(pod(exit)).unwrap()).collect();
            let run = ended(WarmUpStatus::default(), &end, &pods);
            (run.result, run.loaded, run.message.unwrap_or_default())
        };
        let exit = |code: i32, outcome: Value| json!({"exitCode": code, "message": outcome.to_string()});
        let (good, bad) = (exit(0, json!({"loaded": 7})), exit(1, json!({"loaded": 2, "error": "no route"})));
        for (kind, exits, (result, loaded, message)) in [
            ("Complete", vec![good, bad.clone()], ("Succeeded", Some(9), "")),
            ("Complete", vec![exit(0, json!({"loaded": 7, "dry_run": true}))], ("DryRun", Some(7), "")),
            ("Failed", vec![bad], ("Failed", Some(2), "no route")),
            (
                "Failed",
                vec![json!({"exitCode": 137, "reason": "OOMKilled"})],
                ("Failed", None, "its pod exited with code 137 (OOMKilled)"),
            ),
            ("Failed", vec![], ("Failed", None, "no pod of it ran to an end: past its deadline")),
        ] {
            assert_eq!(told(kind, &exits), (result.to_owned(), loaded, message.to_owned()));
        }
    }
}
