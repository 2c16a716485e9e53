//! `warm`: asks the operator for a warm-up, by an annotation, and follows the policy's status to its result.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use epsilon_crds::policy::{Mode, WARM_ANNOTATION};
use epsilon_crds::{CachePolicy, WarmUpStatus};
use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use serde::Serialize;
use serde_json::json;

use crate::kubeconfig::duration;
use crate::namespace::Namespace;
use crate::screen::{Line, Screen, Tone, View, figures};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Options {
    /// The CachePolicy, which must have a warmup block
    policy: String,
    /// Ask for the warm-up, and do not wait for it
    #[arg(long)]
    no_wait: bool,
    /// How long to wait; the warm-up itself goes on
    #[arg(long, value_name = "DURATION", default_value = "30m", value_parser = duration, conflicts_with = "no_wait")]
    timeout: Duration,
}

#[derive(Serialize)]
struct WarmUp<'a> {
    policy: &'a str,
    /// `None` until the operator has made the Job.
    #[serde(flatten)]
    run: Option<WarmUpStatus>,
}

pub async fn run(options: Options, namespace: &Namespace, screen: &mut Screen) -> Result<()> {
    let name = &*options.policy;
    let before: CachePolicy = namespace.get(name).await?;
    ensure!(before.spec.warmup.is_some(), "the policy {name} has no warmup block, so there is nothing to run");
    ensure_not_stalled(&before)?;
    let patch =
        Patch::Merge(json!({"metadata": {"annotations": {WARM_ANNOTATION: jiff::Timestamp::now().to_string()}}}));
    // Not under a name that starts with kubectl, whose fields Flux takes back.
    let manager = PatchParams { field_manager: Some("epsilon-plugin".into()), ..Default::default() };
    let mut policy = namespace.ask(namespace.api::<CachePolicy>().patch(name, &manager, &patch)).await?;

    let started = Instant::now();
    let warm_up = loop {
        let warm_up = WarmUp { policy: name, run: requested_run(&before, &policy).cloned() };
        if options.no_wait || warm_up.run.as_ref().is_some_and(|run| run.result != WarmUpStatus::RUNNING) {
            break warm_up;
        }
        if screen.redraws() {
            screen.show_frame(&warm_up)?;
        }
        ensure_not_stalled(&policy)?;
        warm_up.ensure_possible(policy.spec.mode)?;
        let waited = options.timeout;
        ensure!(
            started.elapsed() < waited,
            "no result after {waited:?}; kubectl describe cachepolicy {name} says more"
        );
        tokio::time::sleep(POLL_INTERVAL).await;
        policy = namespace.get(name).await?;
    };
    screen.show(&warm_up)?;
    warm_up.ensure_not_failed()
}

impl WarmUp<'_> {
    /// A run that is under way ends whatever the mode.
    fn ensure_possible(&self, mode: Mode) -> Result<()> {
        let name = self.policy;
        ensure!(
            self.run.is_some() || mode != Mode::Bypass,
            "the warm-up of {name} starts only once its mode is not Bypass"
        );
        Ok(())
    }

    fn ensure_not_failed(&self) -> Result<()> {
        let Some(WarmUpStatus { result, job, .. }) = &self.run else { return Ok(()) };
        ensure!(result != WarmUpStatus::FAILED, "the warm-up failed; kubectl logs job/{job} says more");
        ensure!(result != WarmUpStatus::UNKNOWN, "the Job {job} was deleted, so the warm-up may not have finished");
        Ok(())
    }
}

/// If someone has asked again meanwhile, theirs is the run that serves both.
fn requested_run<'a>(before: &CachePolicy, now: &'a CachePolicy) -> Option<&'a WarmUpStatus> {
    let earlier_job = before.status.as_ref().and_then(|status| Some(&status.warm_up.as_ref()?.job));
    let run = now.status.as_ref()?.warm_up.as_ref()?;
    (run.request.as_ref() == now.annotations().get(WARM_ANNOTATION) && Some(&run.job) != earlier_job).then_some(run)
}

fn ensure_not_stalled(policy: &CachePolicy) -> Result<()> {
    let conditions = policy.status.iter().flat_map(|status| &status.conditions);
    let mut current = conditions.filter(|condition| condition.observed_generation == policy.metadata.generation);
    match current.find(|condition| condition.type_ == "Stalled" && condition.status == "True") {
        Some(stalled) => bail!("the policy {} is stalled: {}", policy.name_any(), stalled.message),
        None => Ok(()),
    }
}

impl View for WarmUp<'_> {
    fn lines(&self) -> Vec<Line> {
        let title = |tone, mark, words| Line::of(tone, mark).and(Tone::Plain, words).and(Tone::Strong, self.policy);
        let Some(run) = &self.run else { return vec![title(Tone::Busy, "→", " Asked for a warm-up of ")] };
        let (title, loaded) = match &*run.result {
            WarmUpStatus::RUNNING => (title(Tone::Busy, "●", " Warming "), "loaded"),
            WarmUpStatus::FAILED => (title(Tone::Bad, "✗", " Could not warm "), "loaded"),
            WarmUpStatus::UNKNOWN => (title(Tone::Bad, "✗", " Lost the warm-up of "), "loaded"),
            WarmUpStatus::DRY_RUN => (title(Tone::Good, "✓", " Dry run of "), "to load"),
            _ => (title(Tone::Good, "✓", " Warmed "), "loaded"),
        };
        let tally = |count: Option<i64>, tone, what| count.map(|count| Line::of(tone, format!("{count} {what}")));
        let time = run.start_time.as_ref().zip(run.completion_time.as_ref());
        let milliseconds = time.map(|(start, end)| end.0.duration_since(start.0).as_millis().max(1000) as u64);
        let parts = [
            Some(title),
            tally(run.loaded, Tone::Plain, loaded),
            tally(run.skipped.filter(|count| *count > 0), Tone::Plain, "skipped"),
            tally(run.failed.filter(|count| *count > 0), Tone::Bad, "failed"),
            milliseconds.map(|milliseconds| figures::duration(milliseconds).into()),
            Some(Line::of(Tone::Faint, format!("job/{}", run.job))),
        ];
        let message = run.message.iter().map(|message| Line::of(Tone::Bad, message));
        [Line::joined(parts.into_iter().flatten())].into_iter().chain(message).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::screen::plain_text;

    fn with_result(result: &str) -> WarmUp<'static> {
        WarmUp { policy: "products", run: Some(WarmUpStatus { result: result.to_owned(), ..Default::default() }) }
    }

    #[test]
    fn a_run_whose_job_was_deleted_is_no_success() {
        for (result, is_good) in [("Succeeded", true), ("DryRun", true), ("Failed", false), ("Unknown", false)] {
            let warm_up = with_result(result);
            let verdicts = (plain_text(&warm_up).starts_with('✓'), warm_up.ensure_not_failed().is_ok());
            assert_eq!(verdicts, (is_good, is_good), "{result}");
        }
    }

    #[test]
    fn under_bypass_only_a_run_that_has_started_is_waited_for() {
        let asked = WarmUp { policy: "products", run: None };
        assert!(asked.ensure_possible(Mode::Bypass).is_err());
        assert!(asked.ensure_possible(Mode::Shadow).is_ok());
        assert!(with_result("Running").ensure_possible(Mode::Bypass).is_ok());
    }
}
