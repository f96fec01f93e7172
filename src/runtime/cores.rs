//! Starts a thread for each core, on io_uring where the host allows it and otherwise on epoll.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Once, mpsc};

use super::certificates::TlsSettings;
use super::core_io::CoreIo;
use super::epoll::Epoll;
use super::executor::Executor;
use super::host::{self, CpuSet, Doorbell};
use super::ring::Ring;
use super::sockets::Listener;
use super::tls::Tls;
use super::{Backend, spawn_at_start};
use crate::config::{IoBackend, Pinning};
use crate::durability::Handover;
use crate::order::{COORDINATING_CORE, Engine};
use crate::worker::Worker;

struct CoreThread {
    engine: Arc<Engine>,
    index: usize,
    handover: Handover,
    listeners: Arc<[Listener]>,
    tls: Option<TlsSettings>,
    allowed_cpus: CpuSet,
    pinned_cpu: Option<usize>,
    report: mpsc::Sender<Result<(), String>>,
}

/// Returns once every core is serving.
pub fn start(
    engine: &Arc<Engine>,
    listeners: Vec<Listener>,
    tls: Option<TlsSettings>,
    handover: &Handover,
) -> Result<(), String> {
    let (allowed_cpus, listeners) = (CpuSet::allowed(), Arc::from(listeners));
    let (cpus, (report, reports)) = (allowed_cpus.members(), mpsc::channel());
    // With CPUs to spare, pinning would crowd every server on the machine onto the first ones.
    let pins = match engine.config().pin_cores {
        Pinning::Auto => cpus.len() <= engine.shard_count(),
        choice => choice == Pinning::Yes,
    };
    for index in 0..engine.shard_count() {
        let core = CoreThread {
            engine: engine.clone(),
            index,
            handover: handover.clone(),
            listeners: if index == COORDINATING_CORE { Arc::clone(&listeners) } else { Arc::new([]) },
            tls: tls.clone(),
            allowed_cpus,
            pinned_cpu: cpus.iter().cycle().nth(index).copied().filter(|_| pins),
            report: report.clone(),
        };
        spawn_at_start(&format!("core-{index}"), move || _ = core.report.send(core.serve()))?;
    }
    reports.iter().take(engine.shard_count()).collect()
}

impl CoreThread {
    /// Returns only if it cannot start.
    fn serve(&self) -> Result<(), String> {
        let doorbell = Arc::new(Doorbell::new().map_err(|error| format!("cannot make an eventfd: {error}"))?);
        let (ringer, wanted) = (doorbell.clone(), self.engine.config().io_backend);
        self.engine.cores[self.index].messages.set_waker(Box::new(move || ringer.ring()));
        if wanted != IoBackend::Epoll {
            let Err(error) = self.serve_on_ring(&doorbell) else { return Ok(()) };
            let reason = format!("cannot use io_uring: {error}; {}", remedy(&error));
            if wanted == IoBackend::IoUring {
                return Err(reason);
            }
            static SAID: Once = Once::new();
            SAID.call_once(|| tracing::warn!("Serving through epoll, which is slower and as safe: {reason}"));
        }
        self.serve_on_epoll(&doorbell).map_err(|error| format!("cannot use epoll: {error}"))
    }

    fn serve_on_ring(&self, doorbell: &Arc<Doorbell>) -> io::Result<()> {
        let buffers = super::footprint::receive_buffers(&self.engine.config());
        // Ours comes first: it needs the newer kernel, and it submits nothing until it is polled.
        let ring = Ring::new(self.listeners.clone(), doorbell.clone(), &self.allowed_cpus, buffers)?;
        let executor = Executor::new(self.pinned_cpu)?;
        let worker = self.announce(IoBackend::IoUring);
        match self.tls.clone() {
            Some(settings) => executor.run(worker, self.io_over(Tls::new(ring, settings))),
            None => executor.run(worker, self.io_over(ring)),
        }
        Ok(())
    }

    fn serve_on_epoll(&self, doorbell: &Arc<Doorbell>) -> io::Result<()> {
        let buffers = super::footprint::receive_buffers(&self.engine.config());
        // The disk threads start before the pinning, and so may run on any allowed CPU. An executor that then
        // failed to get its rings has pinned this thread already.
        self.pinned_cpu.map_or(Ok(()), |_| self.allowed_cpus.confine_thread())?;
        let io = Epoll::new(self.listeners.clone(), doorbell, &self.engine.files, buffers)?;
        self.pinned_cpu.map_or(Ok(()), host::pin_to)?;
        let worker = self.announce(IoBackend::Epoll);
        match self.tls.clone() {
            Some(settings) => alternate(worker, self.io_over(Tls::new(io, settings))),
            None => alternate(worker, self.io_over(io)),
        }
    }

    fn io_over<B: Backend>(&self, backend: B) -> CoreIo<B> {
        CoreIo::new(backend, self.engine.clone())
    }

    fn announce(&self, backend: IoBackend) -> Worker {
        self.engine.cores[self.index].io_backend.get_or_init(|| backend);
        let _ = self.report.send(Ok(()));
        Worker::new(self.engine.clone(), self.index, self.handover.clone())
    }
}

/// glommio needs io_uring, so without it requests and background work simply take turns.
fn alternate(mut worker: Worker, mut io: CoreIo<impl Backend>) -> ! {
    loop {
        let (started, may_sleep) = (std::time::Instant::now(), !worker.has_background_work());
        worker.turn(&mut io);
        // Background work gets half as much time as requests took. Time spent asleep earns it nothing.
        let until = if may_sleep { std::time::Duration::ZERO } else { started.elapsed() * 3 / 2 };
        while worker.has_background_work() {
            worker.background_step(&mut io);
            if started.elapsed() >= until {
                break;
            }
        }
    }
}

pub(super) fn remedy(error: &io::Error) -> &'static str {
    match error.kind() {
        ErrorKind::PermissionDenied => {
            "allow io_uring_setup, io_uring_enter and io_uring_register in the seccomp profile, and check sysctl kernel.io_uring_disabled"
        }
        ErrorKind::Unsupported | ErrorKind::InvalidInput => {
            "it needs Linux 6.0 or later, built with io_uring"
        }
        _ => "raise the limit on locked memory (ulimit -l) to 512 KiB a shard",
    }
}
