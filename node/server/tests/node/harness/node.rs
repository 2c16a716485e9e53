//! One `epsilon-node` process.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::TempDir;

use super::{Client, wait_for, wait_until};

const LOG_FILE: &str = "log";
const AUDIT_FILE: &str = "audit";
const POLICY_FILE: &str = "policies.yaml";

pub struct Node {
    pub plain: SocketAddr,
    pub cluster: SocketAddr,
    pub http: SocketAddr,
    process: Process,
}

struct Process {
    child: Child,
    directory: TempDir,
}

pub fn program() -> Command {
    contained(env!("CARGO_BIN_EXE_epsilon-node"))
}

/// A command with an empty environment and every port left to the kernel. Start it from the test's own thread: on
/// Linux it is killed when that thread ends, however it ends.
pub fn contained(path: &str) -> Command {
    let mut command = Command::new(path);
    command.env_clear().stdin(Stdio::null());
    command.envs(["CACHE_PORT", "CACHE_CLUSTER_PORT", "CACHE_HTTP_PORT"].map(|name| (name, "0")));
    command.envs(std::env::var_os("CACHE_LOG").map(|filter| ("CACHE_LOG", filter)));
    #[cfg(target_os = "linux")]
    #[expect(unsafe_code)]
    // SAFETY: the closure makes one system call, which is allowed between fork and exec.
    unsafe {
        std::os::unix::process::CommandExt::pre_exec(&mut command, || {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            Ok(())
        });
    }
    command
}

impl Node {
    /// A lone node, with these flags of `serve`.
    pub fn start(flags: &[&str]) -> Self {
        Self::spawn(program().arg("serve").args(flags))
    }

    /// A lone node that reads `manifests` from its [`policy_file`](Self::policy_file).
    pub fn with_policies(manifests: &str, flags: &[&str]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join(POLICY_FILE);
        fs::write(&file, manifests).unwrap();
        Self::spawn_in(directory, program().arg("serve").args(flags).arg("--policy").arg(file))
    }

    /// Returns once the node listens.
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_in(tempfile::tempdir().unwrap(), command)
    }

    fn spawn_in(directory: TempDir, command: &mut Command) -> Self {
        let log = fs::File::create(directory.path().join(LOG_FILE)).unwrap();
        let audit = fs::File::create(directory.path().join(AUDIT_FILE)).unwrap();
        let mut process = Process { child: command.stdout(audit).stderr(log).spawn().unwrap(), directory };
        let line: serde_json::Value = wait_for("the node listens", || {
            assert_eq!(process.child.try_wait().unwrap(), None, "the node did not start");
            serde_json::from_str(process.log().lines().find(|line| line.contains(r#""listening""#))?).ok()
        });
        let address = |field: &str| line[field].as_str().unwrap().parse().unwrap();
        Self { plain: address("plain"), cluster: address("cluster"), http: address("http"), process }
    }

    pub fn client(&self) -> Client {
        Client::connect(self.plain)
    }

    pub fn redis(&self) -> redis::Connection {
        redis::Client::open(format!("redis://{}", self.plain)).unwrap().get_connection().unwrap()
    }

    pub fn policy_file(&self) -> PathBuf {
        self.process.directory.path().join(POLICY_FILE)
    }

    pub fn log(&self) -> String {
        self.process.log()
    }

    /// The whole lines of its audit trail.
    pub fn audit(&self) -> Vec<serde_json::Value> {
        let trail = fs::read_to_string(self.process.directory.path().join(AUDIT_FILE)).unwrap();
        trail.split_inclusive('\n').filter(|line| line.ends_with('\n')).map(|line| line.parse().unwrap()).collect()
    }

    /// The sum of the series that start with `series`, which is a whole name and perhaps the first of its labels.
    #[track_caller]
    pub fn metric(&self, series: &str) -> u64 {
        let (_, body) = self.get("/metrics");
        let rests = body.lines().filter_map(|line| line.strip_prefix(series));
        let values = rests.filter(|rest| rest.starts_with([' ', '{', ',', '}'])).map(|rest| rest.rsplit(' ').next());
        let sum = values.map(|value| value.unwrap().parse::<u64>().unwrap()).reduce(|sum, value| sum + value);
        let Some(sum) = sum else { panic!("{series} is not among\n{body}") };
        sum
    }

    /// One of the figures of a policy in a tier, such as `hits_total`.
    #[track_caller]
    pub fn tier_metric(&self, name: &str, policy: &str, tier: &str) -> u64 {
        self.metric(&format!(r#"epsilon_{name}{{policy="{policy}",tier="{tier}""#))
    }

    /// One of the sizes in the kernel's status of the process, such as `VmHWM:`.
    #[cfg(target_os = "linux")]
    pub fn size_bytes(&self, name: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.child.id())).unwrap();
        let size = status.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB")).unwrap();
        size.trim().parse::<usize>().unwrap() << 10
    }

    /// Returns once the process has stopped running.
    pub fn freeze(&self) {
        self.signal(libc::SIGSTOP);
        let threads = format!("/proc/{}/task", self.process.child.id());
        let is_stopped = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("stat")).unwrap().contains(") T");
        wait_until("the node freezes", || fs::read_dir(&threads).into_iter().flatten().flatten().all(is_stopped));
    }

    pub fn thaw(&self) {
        self.signal(libc::SIGCONT);
    }

    pub fn terminate(&self) {
        self.signal(libc::SIGTERM);
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for("the node exits", || self.process.child.try_wait().unwrap())
    }

    #[expect(unsafe_code)]
    fn signal(&self, signal: libc::c_int) {
        // SAFETY: `kill` touches no memory of ours.
        assert_eq!(unsafe { libc::kill(self.process.child.id() as libc::pid_t, signal) }, 0);
    }
}

impl Process {
    fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join(LOG_FILE)).unwrap_or_default()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("log of process {}:\n{}", self.child.id(), self.log());
        }
    }
}
