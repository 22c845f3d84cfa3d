//! Giving the kernel the static routes and the addresses of the configuration, on a thread of its own.
//!
//! These routes have other protocol numbers than BGP's, so they come back as anybody's routes do.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use ipnet::IpNet;
use libc::{RT_TABLE_MAIN, RTM_DELROUTE, RTM_NEWROUTE};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAttribute, RouteNextHop, RouteNextHopFlags, RouteScope, RouteType, RouteVia,
};
use rtnetlink::AddressMessageBuilder;
use weir_routing::config::Discard;
use weir_routing::host::{DISCARD_PROTOCOL, STATIC_PROTOCOL};
use weir_routing::net::LinkIndex;
use weir_routing::statics::{StaticChange, StaticKey, StaticTarget};

use super::netlink::{Netlink, Request, emit};
use super::next_hops::{NARROW_WEIGHT, whole_weights};
use super::routes;
use super::rtnl::Rtnl;
use crate::linux::process;

/// The wait before a route that the kernel has refused is tried again.
const RETRY: Duration = Duration::from_secs(2);

/// What the thread has yet to do, and what it has to tell.
#[derive(Default)]
struct Exchange {
    routes: BTreeMap<StaticKey, Option<StaticTarget>>,
    /// Each address with whether it is to be there.
    addresses: BTreeMap<(LinkIndex, IpNet), bool>,
    sweep: bool,
    /// Why the kernel lacks a route, or an address under the metric zero.
    refusals: BTreeMap<StaticKey, String>,
}

fn lock(exchange: &Mutex<Exchange>) -> MutexGuard<'_, Exchange> {
    exchange.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The router's end of the thread. Dropping it leaves the routes and the addresses.
pub struct KernelStatics {
    exchange: Arc<Mutex<Exchange>>,
    thread: Option<(SyncSender<()>, JoinHandle<()>)>,
}

impl KernelStatics {
    pub(super) fn start() -> io::Result<Self> {
        let (exchange, (wake, woken)) = (Arc::<Mutex<Exchange>>::default(), mpsc::sync_channel(1));
        let (mut writer, theirs) = (Writer::new()?, exchange.clone());
        let run = move || loop {
            let rest = if writer.refused.is_empty() { Duration::MAX } else { RETRY };
            match woken.recv_timeout(rest) {
                Err(RecvTimeoutError::Disconnected) => return,
                outcome => writer.work(&theirs, outcome.is_err()),
            }
        };
        Ok(Self { exchange, thread: Some((wake, process::spawn("statics", run)?)) })
    }

    fn post(&self, change: impl FnOnce(&mut Exchange)) {
        change(&mut lock(&self.exchange));
        self.thread.as_ref().map(|(wake, _)| wake.try_send(()));
    }

    /// Sets or removes a route.
    pub fn set_route(&self, change: StaticChange) {
        self.post(|it| it.routes.extend([change]));
    }

    /// Adds an address to an interface, or removes it.
    pub fn set_address(&self, link: LinkIndex, address: IpNet, is_wanted: bool) {
        self.post(|it| _ = it.addresses.insert((link, address), is_wanted));
    }

    /// Has the routes removed that an earlier agent left, and that have not been set since.
    pub fn sweep(&self) {
        self.post(|it| it.sweep = true);
    }

    /// The first of the things that the kernel refuses, in words.
    pub fn refusals(&self, most: usize) -> Vec<String> {
        lock(&self.exchange).refusals.values().take(most).cloned().collect()
    }
}

impl Drop for KernelStatics {
    fn drop(&mut self) {
        if let Some((wake, thread)) = self.thread.take() {
            drop(wake);
            let _ = thread.join();
        }
    }
}

/// Removes every static route and aggregate of Weir's from this network namespace.
pub(super) fn remove_all() -> io::Result<()> {
    Writer::new()?.sweep()
}

struct Writer {
    routes: Netlink,
    addresses: Rtnl,
    /// The protocol number of each route that the kernel has, once that has been read.
    present: Option<BTreeMap<StaticKey, u8>>,
    wanted: BTreeSet<StaticKey>,
    refused: BTreeMap<StaticKey, Option<StaticTarget>>,
}

impl Writer {
    fn new() -> io::Result<Self> {
        let (present, wanted, refused) = Default::default();
        Ok(Self { routes: Netlink::route()?, addresses: Rtnl::open()?, present, wanted, refused })
    }

    fn work(&mut self, exchange: &Mutex<Exchange>, retries: bool) {
        let mut shared = lock(exchange);
        let (addresses, sweep) =
            (std::mem::take(&mut shared.addresses), std::mem::take(&mut shared.sweep));
        let mut routes = if retries { std::mem::take(&mut self.refused) } else { BTreeMap::new() };
        routes.append(&mut shared.routes);
        drop(shared);
        let report = |key @ (prefix, _): StaticKey, what: &str, outcome: io::Result<()>| {
            let cause = outcome
                .err()
                .map(|error| format!("the kernel refuses the {what} {prefix}: {error}"));
            if weir_routing::put!(lock(exchange).refusals, key, cause.clone()) != cause {
                cause.inspect(|cause| tracing::warn!("{cause}"));
            }
        };
        for ((link, address), is_wanted) in addresses {
            report((address, 0), "address", self.set_address(link, address, is_wanted));
        }
        for (key, target) in routes {
            let outcome = self.set_route(key, target.as_ref());
            weir_routing::put!(self.refused, key, outcome.is_err().then_some(target));
            report(key, "static route to", outcome);
        }
        if sweep && let Err(error) = self.sweep() {
            tracing::warn!("cannot remove the static routes of an earlier agent: {error}");
        }
    }

    fn set_address(
        &mut self,
        LinkIndex(link): LinkIndex,
        own: IpNet,
        is_wanted: bool,
    ) -> io::Result<()> {
        let length = own.prefix_len();
        let outcome = self.addresses.run(async |handle| match own.addr() {
            address if is_wanted => handle.address().add(link, address, length).execute().await,
            IpAddr::V4(it) => {
                let message = AddressMessageBuilder::<std::net::Ipv4Addr>::new()
                    .index(link)
                    .address(it, length);
                handle.address().del(message.build()).execute().await
            }
            IpAddr::V6(it) => {
                let message = AddressMessageBuilder::<std::net::Ipv6Addr>::new()
                    .index(link)
                    .address(it, length);
                handle.address().del(message.build()).execute().await
            }
        });
        ignoring(&[libc::EEXIST, libc::EADDRNOTAVAIL, libc::ENODEV], outcome)
    }

    fn present(&mut self) -> io::Result<&mut BTreeMap<StaticKey, u8>> {
        let mut found = BTreeMap::new();
        let families = [AddressFamily::Inet, AddressFamily::Inet6]
            .into_iter()
            .filter(|_| self.present.is_none());
        for (family, protocol) in
            families.flat_map(|it| [(it, STATIC_PROTOCOL), (it, DISCARD_PROTOCOL)])
        {
            routes::list(family, RT_TABLE_MAIN.into(), Some(protocol), |message| {
                let own = routes::parse(message).filter(|(_, entry)| entry.protocol == protocol);
                found.extend(own.map(|((_, prefix), entry)| ((prefix, entry.metric), protocol)));
                true
            })?;
        }
        Ok(self.present.get_or_insert(found))
    }

    /// Only a route that is known to be Weir's is replaced.
    fn set_route(&mut self, key: StaticKey, target: Option<&StaticTarget>) -> io::Result<()> {
        let old = self.present()?.get(&key).copied();
        let Some(target) = target else {
            self.wanted.remove(&key);
            let removal = old.map(|protocol| self.routes.execute(removal(key, protocol)));
            ignoring(&[libc::ESRCH, libc::ENOENT], removal.unwrap_or(Ok(())))?;
            return self.present().map(|all| _ = all.remove(&key));
        };
        self.wanted.insert(key);
        let protocol =
            if *target == StaticTarget::Derived { DISCARD_PROTOCOL } else { STATIC_PROTOCOL };
        let manner = if old.is_some() { NLM_F_REPLACE } else { NLM_F_EXCL };
        self.routes.execute(Request(
            RTM_NEWROUTE,
            NLM_F_CREATE | manner,
            route(key, protocol, target),
        ))?;
        self.present().map(|all| _ = all.insert(key, protocol))
    }

    fn sweep(&mut self) -> io::Result<()> {
        let all = Vec::from_iter(self.present()?.keys().copied());
        let strays = Vec::from_iter(all.into_iter().filter(|key| !self.wanted.contains(key)));
        strays.into_iter().try_for_each(|key| self.set_route(key, None))
    }
}

fn ignoring(harmless: &[i32], outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| {
        if error.raw_os_error().is_some_and(|it| harmless.contains(&it)) {
            Ok(())
        } else {
            Err(error)
        }
    })
}

fn removal((prefix, metric): StaticKey, protocol: u8) -> Request {
    let mut message = routes::message(prefix, RT_TABLE_MAIN, protocol);
    message.header.scope = RouteScope::NoWhere;
    message.attributes.push(RouteAttribute::Priority(metric));
    Request(RTM_DELROUTE, 0, emit(&message))
}

fn route((prefix, metric): StaticKey, protocol: u8, target: &StaticTarget) -> Vec<u8> {
    let mut message = routes::message(prefix, RT_TABLE_MAIN, protocol);
    message.attributes.push(RouteAttribute::Priority(metric));
    let hops = match target {
        StaticTarget::Via(hops) => hops,
        discard => {
            let answers = *discard == StaticTarget::Discard(Discard::Unreachable);
            message.header.kind =
                if answers { RouteType::Unreachable } else { RouteType::BlackHole };
            return emit(&message);
        }
    };
    message.header.kind = RouteType::Unicast;
    if let [(link, None, _)] = hops[..] {
        message.header.scope =
            if prefix.addr().is_ipv4() { RouteScope::Link } else { RouteScope::Universe };
        message.attributes.push(RouteAttribute::Oif(link.0));
        return emit(&message);
    }
    let shares = Vec::from_iter(hops.iter().map(|it| it.2));
    let hops = hops.iter().zip(whole_weights(&shares, NARROW_WEIGHT)).map(
        |(&(link, gateway, _), weight)| {
            let mut hop = RouteNextHop::default();
            (hop.interface_index, hop.hops) = (link.0, (weight - 1) as u8);
            // The gateway has been resolved, or its interface named.
            hop.flags.set(RouteNextHopFlags::Onlink, gateway.is_some());
            hop.attributes.extend(gateway.map(|gateway| match gateway {
                IpAddr::V6(it) if prefix.addr().is_ipv4() => {
                    RouteAttribute::Via(RouteVia::Inet6(it))
                }
                _ => RouteAttribute::Gateway(gateway.into()),
            }));
            hop
        },
    );
    message.attributes.push(RouteAttribute::MultiPath(hops.collect()));
    emit(&message)
}
