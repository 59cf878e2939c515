//! A line on the terminal that shows that long work goes on. A pipe gets none.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::output::counted;

/// How often the line is drawn. Work that ends sooner never shows one.
const TICK: Duration = Duration::from_millis(200);

const ERASE_LINE: &str = "\r\x1b[K";

/// Shows the line until it is dropped. Nothing else may be written meanwhile.
pub struct Progress {
    packets: Arc<AtomicU64>,
    painter: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Progress {
    pub fn start(task: &'static str) -> Self {
        let packets = Arc::new(AtomicU64::new(0));
        let can_erase = || std::env::var_os("TERM").is_none_or(|term| term != "dumb");
        let painter = (io::stderr().is_terminal() && can_erase()).then(|| {
            let ((stop, stopped), packets) = (mpsc::channel(), packets.clone());
            let goes_on = move || stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout);
            Some((stop, thread::Builder::new().spawn(move || paint(task, &packets, goes_on)).ok()?))
        });
        Self { packets, painter: painter.flatten() }
    }

    /// Runs `work` under the name of `task`.
    pub fn during<T>(task: &'static str, work: impl FnOnce() -> T) -> T {
        let _progress = Self::start(task);
        work()
    }

    /// Counts one more packet as done.
    pub fn advance(&self) {
        self.packets.fetch_add(1, Ordering::Relaxed);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((stop, painter)) = self.painter.take() {
            drop(stop);
            let _ = painter.join();
        }
    }
}

fn paint(task: &str, packets: &AtomicU64, goes_on: impl Fn() -> bool) {
    let (start, mut drawn) = (Instant::now(), false);
    // A terminal that has gone is no reason to stop the work.
    let draw = |text: &str| drop(io::stderr().write_all(format!("{ERASE_LINE}{text}").as_bytes()));
    while goes_on() {
        let done = match packets.load(Ordering::Relaxed) {
            0 => String::new(),
            packets => format!(", {}", counted(packets, "packet")),
        };
        draw(&format!("{task}: {:.1} s{done}", start.elapsed().as_secs_f32()));
        drawn = true;
    }
    if drawn {
        draw("");
    }
}
