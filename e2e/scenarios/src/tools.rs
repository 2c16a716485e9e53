//! What users run beside `kubectl`: the plugin, Helm, and the health checks of Flux and Argo CD. `make e2e` puts them on
//! the `PATH`.

use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use redis::aio::MultiplexedConnection;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::timeout;

use crate::Namespace;
use crate::kubernetes::run;

const PATIENCE: Duration = Duration::from_secs(90);

pub async fn helm(arguments: &[&str]) -> Result<String> {
    run("helm", arguments, "").await
}

/// `{"flux": {"status", "message"}, "argo": {"status", "message"}}`.
pub async fn verdicts(argo_script: &str, object: &Value) -> Result<Value> {
    Ok(serde_json::from_str(&run("verdicts", &[argo_script], &object.to_string()).await?)?)
}

/// `kubectl epsilon` in one namespace. A command's words are separated by spaces.
pub struct Plugin<'a>(pub &'a Namespace);

/// A command that goes on until this is dropped.
pub struct Running {
    _process: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Plugin<'_> {
    fn arguments<'a>(&'a self, command: &'a str) -> Vec<&'a str> {
        ["epsilon", "--namespace", &self.0.name].into_iter().chain(command.split(' ')).collect()
    }

    /// Fails if anything in the output could drive a terminal, colour included.
    pub async fn text(&self, command: &str) -> Result<String> {
        let text = run("kubectl", &self.arguments(command), "").await?;
        ensure!(!text.contains(|character: char| character.is_control() && character != '\n'), "{text:?}");
        Ok(text)
    }

    /// What a terminal is sent, given settings such as `NO_COLOR=1`.
    pub async fn on_terminal(&self, settings: &str, command: &str) -> Result<String> {
        let line = format!("env -u NO_COLOR TERM=xterm {settings} kubectl {}", self.arguments(command).join(" "));
        run("script", &["--quiet", "--return", "--command", &line, "/dev/null"], "").await
    }

    pub async fn json(&self, command: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.text(&format!("{command} -o json")).await?)?)
    }

    pub async fn ensure_prints(&self, command: &str, phrases: &[&str]) -> Result<()> {
        let text = self.text(command).await?;
        ensure!(phrases.iter().all(|phrase| text.contains(phrase)), "expected {phrases:?} from {command}:\n{text}");
        Ok(())
    }

    pub async fn ensure_fails(&self, command: &str, phrase: &str) -> Result<()> {
        let outcome = run("kubectl", &self.arguments(command), "").await;
        let as_expected = outcome.as_ref().is_err_and(|error| error.to_string().contains(phrase));
        ensure!(as_expected, "expected {command} to fail with {phrase:?}: {outcome:?}");
        Ok(())
    }

    /// A client of the namespace's only cache, which works for as long as the command runs.
    pub async fn connect(&self) -> Result<(Running, MultiplexedConnection)> {
        let mut door = self.start("connect")?;
        let patient = redis::AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let client = redis::Client::open(door.line_with("redis://").await?)?;
        Ok((door, client.get_multiplexed_async_connection_with_config(&patient).await?))
    }

    pub fn start(&self, command: &str) -> Result<Running> {
        let mut kubectl = Command::new("kubectl");
        kubectl.args(self.arguments(command)).stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true);
        let mut process = kubectl.spawn()?;
        let lines = BufReader::new(process.stdout.take().context("the output is piped")?).lines();
        Ok(Running { _process: process, lines })
    }
}

impl Running {
    /// Skips to the next line with this phrase, and returns it.
    pub async fn line_with(&mut self, phrase: &str) -> Result<String> {
        let mut skipped = String::new();
        loop {
            let line = timeout(PATIENCE, self.lines.next_line()).await.ok().transpose()?.flatten();
            match line.with_context(|| format!("no line has {phrase:?}:\n{skipped}"))? {
                line if line.contains(phrase) => return Ok(line),
                line => skipped += &(line + "\n"),
            }
        }
    }
}
