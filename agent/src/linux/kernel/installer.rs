//! Installing Weir's routes in the kernel, for the host's own traffic and for punted packets.
//!
//! The kernel is far slower than the BPF maps, so a thread of its own does this. The router
//! leaves the newest state of each changed prefix in a table, and never waits.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use std::{io, mem};

use foldhash::HashSet;
use ipnet::IpNet;
use libc::{RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::route::{RouteAttribute, RouteMetric, RouteScope, RouteType};
use weir_routing::host::KernelTable;
use weir_routing::net::{LinkIndex, PrefixMap, PrefixSet, WeightedNextHops};
use weir_routing::throttle::Throttle;

use super::netlink::{Netlink, PROTOCOL, Request, emit};
use super::next_hops::{ObjectId, Objects};
use super::routes::{self, RouteLock};
use crate::linux::{chore, process};

/// Routes in one system call.
const BATCH: usize = 256;
/// The bit of `RTAX_MTU`.
const LOCK_MTU: u32 = 1 << 2;
/// The wait before a failed write is tried again.
const RETRY: Duration = Duration::from_secs(2);

/// A route as the kernel gets it.
#[derive(Clone)]
pub struct InstalledRoute {
    /// The route's weighted next hops, without any encapsulation.
    pub weighted: Arc<WeightedNextHops>,
    /// The longest packet that still fits once XDP has encapsulated it.
    pub mtu: Option<u32>,
}

type Wanted = PrefixMap<Option<InstalledRoute>>;

#[derive(Default)]
struct Inbox {
    routes: Wanted,
    audit: bool,
    /// The links whose next hops the kernel may have dropped, or may now take.
    links: HashSet<LinkIndex>,
    sources: Vec<IpAddr>,
    sweep: bool,
    stop: bool,
    /// Routes that the thread has taken and not yet written.
    taken: usize,
    /// Whether the kernel has each route that has been written since the router last asked; `None` if the
    /// router does not ask.
    outcomes: Option<BTreeMap<IpNet, bool>>,
}

#[derive(Default)]
struct Exchange {
    inbox: Mutex<Inbox>,
    wake: Condvar,
}

impl Exchange {
    fn lock(&self) -> MutexGuard<'_, Inbox> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn post(&self, change: impl FnOnce(&mut Inbox)) {
        change(&mut self.lock());
        self.wake.notify_one();
    }
}

/// The router's end of the thread that installs routes. Dropping it leaves the routes.
pub struct KernelRoutes {
    exchange: Arc<Exchange>,
    staged: Vec<(IpNet, Option<InstalledRoute>)>,
    /// The netlink port that the thread writes from.
    pub(super) port: u32,
    thread: Option<JoinHandle<()>>,
}

impl KernelRoutes {
    pub(super) fn start(metric: u32, lock: RouteLock) -> io::Result<Self> {
        let exchange = Arc::<Exchange>::default();
        let mut writer = Writer::new(metric, lock)?;
        writer.audit()?;
        let (port, theirs) = (writer.objects.socket.port, exchange.clone());
        let thread = Some(process::spawn("installer", move || writer.run(&theirs))?);
        Ok(Self { exchange, staged: Vec::new(), port, thread })
    }

    /// Sets or removes a route, from the next [`Self::flush`] on.
    pub fn set(&mut self, prefix: IpNet, route: Option<InstalledRoute>) {
        self.staged.push((prefix, route));
    }

    /// Hands the changes to the thread.
    pub fn flush(&mut self) {
        if !self.staged.is_empty() {
            self.exchange.post(|inbox| {
                for (prefix, route) in self.staged.drain(..) {
                    inbox.routes.insert(prefix, route);
                }
            });
        }
    }

    /// Has the kernel's routes checked and mended.
    pub fn audit(&self) {
        self.exchange.post(|inbox| inbox.audit = true);
    }

    /// Has the next hops on one link checked, and the routes only if they have lost all theirs.
    pub fn audit_link(&self, link: LinkIndex) {
        self.exchange.post(|inbox| _ = inbox.links.insert(link));
    }

    /// Makes these the routes' preferred sources. The kernel takes only addresses that the host has.
    pub fn set_sources(&self, sources: Vec<IpAddr>) {
        self.exchange.post(|inbox| inbox.sources = sources);
    }

    /// Starts or stops recording whether the kernel takes each route.
    pub fn follow_outcomes(&self, is_wanted: bool) {
        self.exchange.post(|inbox| {
            inbox.outcomes = is_wanted.then(|| inbox.outcomes.take().unwrap_or_default())
        });
    }

    /// Some of the prefixes that have been written, each with whether the kernel has its route.
    pub fn take_outcomes(&self) -> Vec<(IpNet, bool)> {
        let all = &mut self.exchange.lock().outcomes;
        std::iter::from_fn(|| all.as_mut()?.pop_first()).take(4 * BATCH).collect()
    }

    /// Has whatever an earlier agent left removed, once the routes set so far are written.
    pub fn sweep(&mut self) {
        self.flush();
        self.exchange.post(|inbox| inbox.sweep = true);
    }

    /// How many changes the kernel has yet to see.
    pub fn backlog(&self) -> usize {
        let inbox = self.exchange.lock();
        self.staged.len() + inbox.routes.len() + inbox.taken
    }
}

impl Drop for KernelRoutes {
    fn drop(&mut self) {
        self.exchange.post(|inbox| inbox.stop = true);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Removes every route and next hop of Weir's from this network namespace.
pub fn remove_routes() -> io::Result<()> {
    let mut writer = Writer::new(0, RouteLock::default())?;
    writer.sweeping = true;
    writer.audit()?;
    super::prober::remove_mirrors()?;
    super::statics::remove_all()?;
    writer.objects.error.map_or(Ok(()), Err)
}

struct Route {
    wanted: InstalledRoute,
    /// Whether the kernel has a route of Weir's for the prefix.
    present: bool,
}

struct Writer {
    metric: u32,
    lock: RouteLock,
    sources: Vec<IpAddr>,
    objects: Objects,
    routes: PrefixMap<Route>,
    /// An earlier agent's routes, which stay until they are replaced or swept.
    adopted: PrefixSet,
    sweeping: bool,
    /// What has come of the writes since the router was last told, if it asks.
    outcomes: Option<Vec<(IpNet, bool)>>,
    warnings: Throttle,
}

impl Writer {
    fn new(metric: u32, lock: RouteLock) -> io::Result<Self> {
        let objects = Objects::new(Netlink::route()?);
        let (sources, routes, adopted, sweeping, outcomes, warnings) = Default::default();
        Ok(Self { metric, lock, sources, objects, routes, adopted, sweeping, outcomes, warnings })
    }

    fn run(mut self, exchange: &Exchange) {
        process::give_way();
        let (mut work, mut left) = (Wanted::new().into_iter(), 0);
        let mut retry_at: Option<Instant> = None;
        loop {
            let mut inbox = self.report(exchange);
            if left == 0 {
                left = inbox.routes.len();
                work = mem::take(&mut inbox.routes).into_iter();
            }
            inbox.taken = left;
            let sweep = left == 0 && mem::take(&mut inbox.sweep);
            let retry = retry_at.take_if(|at| *at <= Instant::now()).is_some();
            let audit =
                mem::take(&mut inbox.audit) || sweep || retry || self.sources != inbox.sources;
            let links = mem::take(&mut inbox.links);
            self.sources.clone_from(&inbox.sources);
            if inbox.stop {
                return;
            } else if left == 0 && !audit && links.is_empty() {
                let rest = retry_at.map_or(Duration::MAX, |at| at - Instant::now());
                drop(exchange.wake.wait_timeout(inbox, rest));
                continue;
            }
            drop(inbox);

            self.sweeping |= sweep;
            let batch: Vec<_> = work.by_ref().take(BATCH).collect();
            left -= batch.len();
            let audit =
                audit || self.objects.uses_any(&links) && self.objects.audit(false).unwrap_or(true);
            let audited = if audit { self.audit() } else { Ok(()) };
            let outcome = self.write(batch).and(audited);
            if let Some(error) = self.objects.error.take().or(outcome.err()) {
                // The first failure is usually a race with a link going down.
                if retry {
                    warn_throttled!(self.warnings, "cannot install routes in the kernel: {error}");
                }
                retry_at.get_or_insert(Instant::now() + RETRY);
            }
        }
    }

    /// Tells the router what has come of the writes, or of all routes if it has only now begun to ask.
    fn report<'a>(&mut self, exchange: &'a Exchange) -> MutexGuard<'a, Inbox> {
        if self.outcomes.is_none() && exchange.lock().outcomes.is_some() {
            self.outcomes =
                Some(self.routes.iter().map(|(prefix, it)| (prefix, it.present)).collect());
        }
        let outcomes = self.outcomes.as_mut().map(mem::take).unwrap_or_default();
        for part in outcomes.chunks(BATCH) {
            exchange.lock().outcomes.iter_mut().for_each(|all| all.extend(part.iter().copied()));
            chore::wake();
        }
        let inbox = exchange.lock();
        match (&inbox.outcomes, &self.outcomes) {
            (None, _) => self.outcomes = None,
            (Some(_), None) => return (drop(inbox), self.report(exchange)).1,
            (Some(_), Some(_)) => {}
        }
        inbox
    }

    fn write(&mut self, changes: Vec<(IpNet, Option<InstalledRoute>)>) -> io::Result<()> {
        let (mut prefixes, mut requests, mut replaced) = (Vec::new(), Vec::new(), Vec::new());
        for (prefix, wanted) in changes {
            wanted.iter().for_each(|wanted| self.objects.acquire(&wanted.weighted));
            let group = wanted.as_ref().and_then(|wanted| self.target(prefix, wanted));
            self.outcomes.iter_mut().for_each(|all| all.push((prefix, group.is_some())));
            let old = match wanted.map(|wanted| Route { wanted, present: group.is_some() }) {
                Some(route) => self.routes.insert(prefix, route),
                None => self.routes.remove(&prefix),
            };
            let present =
                self.adopted.remove(&prefix) || old.as_ref().is_some_and(|old| old.present);
            if group.is_some() || present {
                prefixes.push(prefix);
                requests.push(request(prefix, self.metric, group, present));
            }
            replaced.extend(old);
        }
        let outcome = self.send(&prefixes, &requests);
        // Deleting a group takes its routes along, so they have moved first.
        replaced.iter().for_each(|old| self.objects.release(&old.wanted.weighted));
        outcome
    }

    /// What a route is to say, or `None` while the kernel has none of its next hops.
    fn target(&self, prefix: IpNet, wanted: &InstalledRoute) -> Option<Target> {
        let source =
            self.sources.iter().copied().find(|it| it.is_ipv4() == prefix.addr().is_ipv4());
        Some(Target { group: self.objects.id_of(&wanted.weighted)?, mtu: wanted.mtu, source })
    }

    fn send(&mut self, prefixes: &[IpNet], requests: &[Request]) -> io::Result<()> {
        let _quiet = self.lock.lock().unwrap_or_else(PoisonError::into_inner);
        let mut outcome = Ok(());
        for (index, error) in self.objects.socket.execute_all(requests)? {
            let prefix = prefixes[index];
            self.outcomes.iter_mut().for_each(|all| all.push((prefix, false)));
            match error.raw_os_error() {
                Some(libc::ESRCH) => {}
                // Someone else's route has the same metric, and keeps its place.
                Some(libc::EEXIST) => drop(self.routes.get_mut(&prefix).map(|r| r.present = false)),
                _ => outcome = Err(io::Error::new(error.kind(), format!("{prefix}: {error}"))),
            }
        }
        outcome
    }

    /// Compares the kernel's copy with what it should be, and mends the differences.
    fn audit(&mut self) -> io::Result<()> {
        self.objects.audit(false)?;
        let mut found = PrefixMap::<(Option<ObjectId>, Option<IpAddr>)>::new();
        let mut strays = Vec::new();
        self.objects.socket.query(Request::dump(RTM_GETROUTE, routes::HEADER, &[]), |message| {
            let ours = routes::is_ours(message).then(|| routes::parse(message)).flatten();
            let Some(((KernelTable::Main, prefix), entry)) = ours else { return };
            if entry.metric == self.metric && self.routes.contains_key(&prefix) {
                found.insert(prefix, (entry.object, entry.preferred_source));
            } else {
                strays.push((prefix, entry.metric));
            }
        })?;

        let mut stale = Vec::new();
        for (prefix, route) in self.routes.iter_mut() {
            route.present = found.contains_key(&prefix);
        }
        for (prefix, Route { wanted, .. }) in self.routes.iter() {
            let target = self.target(prefix, wanted).map(|it| (Some(it.group), it.source));
            if found.get(&prefix) != target.as_ref() {
                stale.push((prefix, Some(wanted.clone())));
            }
        }
        let adopted = strays.iter().filter(|(_, metric)| *metric == self.metric && !self.sweeping);
        self.adopted = adopted.map(|(prefix, _)| *prefix).collect();
        let mut outcome = Ok(());
        for batch in stale.chunks(BATCH) {
            outcome = self.write(batch.to_vec()).and(outcome);
        }
        if self.sweeping {
            for batch in strays.chunks(BATCH) {
                let deletions =
                    batch.iter().map(|&(at, metric)| (at, request(at, metric, None, true)));
                let (prefixes, requests): (Vec<_>, Vec<_>) = deletions.unzip();
                self.send(&prefixes, &requests)?;
            }
            self.objects.audit(true)?;
        }
        outcome
    }
}

/// What a route in the kernel says.
#[derive(Clone, Copy)]
struct Target {
    group: ObjectId,
    mtu: Option<u32>,
    source: Option<IpAddr>,
}

/// Points a prefix at a target, or deletes it. Only a route known to be Weir's is replaced.
fn request(prefix: IpNet, metric: u32, target: Option<Target>, present: bool) -> Request {
    let mut message = routes::message(prefix, libc::RT_TABLE_MAIN, PROTOCOL);
    message.attributes.push(RouteAttribute::Priority(metric));
    let Some(Target { group, mtu, source }) = target else {
        message.header.scope = RouteScope::NoWhere;
        return Request(RTM_DELROUTE, 0, emit(&message));
    };
    message.header.kind = RouteType::Unicast;
    message.attributes.push(RouteAttribute::NhId(group.0));
    message.attributes.extend(source.map(|source| RouteAttribute::PrefSource(source.into())));
    if let Some(mtu) = mtu {
        // IPv6 forwarding heeds only a locked MTU.
        let lock = prefix.addr().is_ipv6().then_some(RouteMetric::Lock(LOCK_MTU));
        let metrics = lock.into_iter().chain([RouteMetric::Mtu(mtu)]);
        message.attributes.push(RouteAttribute::Metrics(metrics.collect()));
    }
    let manner = if present { NLM_F_REPLACE } else { NLM_F_EXCL };
    Request(RTM_NEWROUTE, NLM_F_CREATE | manner, emit(&message))
}
