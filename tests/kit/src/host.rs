//! A machine inside the guest: a network namespace with a working directory.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::fd::AsRawFd;
use std::process::Stdio;
use std::sync::Arc;

use nix::sched::{sched_setaffinity, setns, unshare, CloneFlags, CpuSet};
use nix::unistd::Pid;
use serde::Deserialize;

use crate::command::{Outcome, Workdir};

/// What `tsctl show --json` promises.
#[derive(Debug, Deserialize, PartialEq)]
pub struct Shown {
    /// Changes with every commit.
    pub generation: u64,
    /// The rules, in order.
    pub rules: Vec<ShownRule>,
}

/// One rule of [`Shown`].
#[derive(Debug, Deserialize, PartialEq)]
#[allow(missing_docs)]
pub struct ShownRule {
    pub file: String,
    pub line: usize,
    pub chain: String,
    pub text: String,
    pub packets: u64,
    pub bytes: u64,
}

/// A fresh network namespace with loopback up. It ends when this is dropped.
pub struct Host {
    /// Where its commands start.
    pub dir: Workdir,
    namespace: File,
    /// A lock that ordinary tests share, and [`Host::alone`] does not.
    turn: Arc<File>,
}

/// Runs `work` in a thread of the user `nobody`.
pub fn as_nobody<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        let user = scope.spawn(|| {
            // SAFETY: It takes only a number. Unlike libc's, this call changes one thread alone.
            assert_eq!(unsafe { nix::libc::syscall(nix::libc::SYS_setuid, 65534) }, 0);
            work()
        });
        user.join().unwrap()
    })
}

/// Keeps this thread on one CPU.
pub fn pin_to(cpu: usize) {
    let mut cpus = CpuSet::new();
    cpus.set(cpu).unwrap();
    sched_setaffinity(Pid::from_raw(0), &cpus).unwrap();
}

fn current_namespace() -> File {
    File::open("/proc/thread-self/ns/net").unwrap()
}

/// Returns the thread to a namespace, even through a panic.
struct ReturnTo(File);

impl Drop for ReturnTo {
    fn drop(&mut self) {
        setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
    }
}

fn turn(lock: fn(&File) -> std::io::Result<()>) -> Arc<File> {
    let arguments = fs::read_to_string("/proc/cmdline").unwrap_or_default();
    assert!(
        arguments.split_whitespace().any(|word| word == "tsfw_guest=1"),
        "this changes firewalls, so it runs only in the virtual machine: use qemu/test"
    );
    let file = File::create("/run/tests.lock").unwrap();
    lock(&file).unwrap();
    Arc::new(file)
}

impl Host {
    /// A host for a test that others may run beside. Panics outside the guest.
    #[allow(clippy::new_without_default)]
    pub fn new() -> Self {
        Self::with_turn(turn(File::lock_shared))
    }

    /// A host for a test that needs the kernel to itself, say to unload the
    /// module or weigh its memory. Get further hosts from [`Host::another`].
    pub fn alone() -> Self {
        Self::with_turn(turn(File::lock))
    }

    /// One more host for the same test.
    pub fn another(&self) -> Self {
        Self::with_turn(self.turn.clone())
    }

    /// Another one, in a user namespace of `nobody`, who may thus change its rules.
    pub fn container(&self) -> Self {
        let mut command = self.dir.command("su");
        command.args(["nobody", "-c", "exec unshare -Urn sh -c 'echo; read end'"]);
        let mut owner = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        BufReader::new(owner.stdout.take().unwrap()).lines().next();
        let namespace = File::open(format!("/proc/{}/ns/net", owner.id())).unwrap();
        owner.wait().unwrap();
        Self { dir: Workdir::new("tsctl"), namespace, turn: self.turn.clone() }
    }

    fn with_turn(turn: Arc<File>) -> Self {
        let _home = ReturnTo(current_namespace());
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        let host = Self { dir: Workdir::new("tsctl"), namespace: current_namespace(), turn };
        // The kernel's own IPv6 chatter would show in counters.
        host.sysctl("ipv6/conf/default/addr_gen_mode", "1");
        host.sysctl("ipv4/ping_group_range", "0 0");
        host.ip("link set lo up");
        host
    }

    /// Runs `work` in this namespace. Sockets and processes that it starts stay there.
    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        let _home = ReturnTo(current_namespace());
        setns(&self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
        work()
    }

    /// A path by which `ip` can name this namespace.
    pub fn namespace_path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.namespace.as_raw_fd())
    }

    /// Sets `/proc/sys/net/NAME`.
    pub fn sysctl(&self, name: &str, value: &str) {
        self.enter(|| fs::write(format!("/proc/sys/net/{name}"), value)).unwrap();
    }

    /// Runs a shell script.
    pub fn sh(&self, script: &str) -> Outcome {
        self.enter(|| Outcome::of(self.dir.command("sh").args(["-ec", script]), b""))
    }

    /// Runs `ip` commands, one to a line, which must succeed.
    #[track_caller]
    pub fn ip(&self, commands: &str) {
        self.dir.write(".ip", format!("{commands}\n"));
        self.enter(|| Outcome::of(self.dir.command("ip").args(["-batch", ".ip"]), b"")).ok();
    }

    /// Runs `tsctl` with `arguments`, split at white space.
    pub fn tsctl(&self, arguments: &str) -> Outcome {
        self.enter(|| self.dir.tsctl(arguments))
    }

    /// Saves `rules`, in any format, as the file `rules` and loads it, which must succeed.
    #[track_caller]
    pub fn load(&self, rules: impl AsRef<[u8]>) {
        self.dir.write("rules", rules);
        self.tsctl("load rules").ok();
    }

    /// Unloads the module, once the namespaces of earlier tests have gone with their rulesets.
    #[track_caller]
    pub fn unload_module(&self) {
        let script = "until [ $(cat /sys/module/tsfw/refcnt) = 0 ]; do sleep 0.1; done; rmmod tsfw";
        self.sh(&format!("timeout 60 sh -c '{script}'")).ok();
    }

    /// What the kernel holds.
    #[track_caller]
    pub fn show(&self) -> Shown {
        self.tsctl("show --json").json()
    }

    /// The packets that each rule has matched.
    #[track_caller]
    pub fn packets(&self) -> Vec<u64> {
        self.show().rules.iter().map(|rule| rule.packets).collect()
    }
}
