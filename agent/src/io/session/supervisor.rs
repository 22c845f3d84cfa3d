//! Starting and stopping neighbour tasks, and giving each its incoming connections.

use std::collections::{BTreeMap, HashMap};
use std::future::poll_fn;
use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::task::Poll;
use std::time::Duration;

use ipnet::IpNet;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use weir_bgp::{Cease, Notification};
use weir_routing::config::Secret;
use weir_routing::net::LinkIndex;
use weir_routing::session::{Plan, Plans};
use weir_routing::throttle::Throttle;

use super::task::{Order, Task, scope_of};
use super::{LiveLink, Shared, socket};

/// A listening socket and the keys that have been set on it.
struct KeyedSocket {
    socket: TcpListener,
    keys: BTreeMap<IpNet, Secret>,
}

impl KeyedSocket {
    fn new(socket: TcpListener) -> Self {
        Self { socket, keys: BTreeMap::new() }
    }

    fn set_keys(&mut self, mut keys: BTreeMap<IpNet, Secret>) -> io::Result<()> {
        let ipv4 = self.socket.local_addr()?.is_ipv4();
        keys.retain(|remote, _| remote.addr().is_ipv4() == ipv4);
        for &remote in self.keys.keys().filter(|remote| !keys.contains_key(remote)) {
            socket::set_key(&self.socket, remote, None)?;
        }
        for (&remote, key) in keys.iter().filter(|(remote, key)| self.keys.get(remote) != Some(key))
        {
            socket::set_key(&self.socket, remote, Some(key))?;
        }
        self.keys = keys;
        Ok(())
    }
}

/// The sockets on which neighbours connect.
pub struct Listener {
    ipv4: KeyedSocket,
    /// Absent on a host without IPv6.
    ipv6: Option<KeyedSocket>,
    /// A socket for each link whose link-local neighbours have a password.
    links: BTreeMap<LinkIndex, KeyedSocket>,
}

impl Listener {
    /// Listens on the configured port. Needs a tokio runtime.
    pub fn bind(port: u16, plans: &Plans) -> io::Result<Self> {
        let ipv6 = match socket::listen(false, port) {
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => None,
            other => Some(KeyedSocket::new(other?)),
        };
        let mut listener = Self {
            ipv4: KeyedSocket::new(socket::listen(true, port)?),
            ipv6,
            links: BTreeMap::new(),
        };
        listener.set_keys(plans, |_| None)?;
        Ok(listener)
    }

    fn set_keys(
        &mut self,
        plans: &Plans,
        link: impl Fn(&str) -> Option<LiveLink>,
    ) -> io::Result<()> {
        let mut global = BTreeMap::new();
        let mut by_link = BTreeMap::<_, BTreeMap<_, _>>::new();
        for plan in plans.0.values() {
            let Some(password) = plan.transport.password.clone() else { continue };
            let link_local =
                IpNet::new_assert(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0).into(), 10);
            let remote = plan.address.map(IpNet::from).or(plan.range);
            let keys = match plan.interface.as_deref().map(&link) {
                None => &mut global,
                Some(Some(link)) => {
                    let partner = link.partner.filter(|_| remote.is_none());
                    global.extend(partner.map(|it| (it.into(), password.clone())));
                    by_link.entry(link.index).or_default()
                }
                Some(None) => continue,
            };
            keys.insert(remote.unwrap_or(link_local), password);
        }
        self.ipv4.set_keys(global.clone())?;
        let Some(ipv6) = &mut self.ipv6 else { return Ok(()) };
        ipv6.set_keys(global.clone())?;
        self.links.retain(|link, _| by_link.contains_key(link));
        for (link, mut keys) in by_link {
            let mut listening = match self.links.remove(&link) {
                Some(listening) => listening,
                None => KeyedSocket::new(socket::listen_on_link(&ipv6.socket, link)?),
            };
            keys.extend(global.clone());
            listening.set_keys(keys)?;
            self.links.insert(link, listening);
        }
        Ok(())
    }

    /// The next connection, and whether its handshake was signed.
    async fn accept(&self) -> io::Result<(TcpStream, SocketAddr, bool)> {
        poll_fn(|context| {
            // The quiet sockets first, so that a flood at the general ones cannot starve them.
            for listening in self.links.values().chain(&self.ipv6).chain([&self.ipv4]) {
                if let Poll::Ready(result) = listening.socket.poll_accept(context) {
                    let signed = |from: SocketAddr| {
                        listening.keys.keys().any(|net| net.contains(&from.ip()))
                    };
                    return Poll::Ready(result.map(|(stream, from)| (stream, from, signed(from))));
                }
            }
            Poll::Pending
        })
        .await
    }
}

struct Running {
    plan: Plan,
    orders: mpsc::Sender<Order>,
    task: JoinHandle<()>,
}

/// Owns the listener and a task for each neighbour. Dropping it ends the sessions without a word.
pub struct Supervisor {
    plans: Plans,
    shared: Shared,
    listener: Listener,
    tasks: HashMap<String, Running>,
    refusals: Throttle,
}

impl Supervisor {
    /// Takes the connections that peers have made while the agent was starting, so that its own do not
    /// collide with them. Then starts a task for each other configured neighbour.
    pub async fn start(plans: Plans, listener: Listener, shared: Shared) -> Self {
        let (tasks, refusals) = Default::default();
        let mut supervisor = Self { plans: plans.clone(), shared, listener, tasks, refusals };
        for _ in 0..socket::BACKLOG {
            let waiting = timeout(Duration::from_millis(1), supervisor.listener.accept()).await;
            let Ok(Ok(accepted)) = waiting else { break };
            supervisor.take(accepted);
        }
        supervisor.apply(plans).await;
        supervisor
    }

    /// Follows new plans, and resets only the sessions that they would have made otherwise.
    pub async fn apply(&mut self, plans: Plans) {
        self.plans = plans.clone();
        self.update_keys();
        self.tasks.retain(|_, running| !running.task.is_finished());
        let (mut outdated, mut counts) = (Vec::new(), HashMap::<_, usize>::new());
        for (name, running) in &mut self.tasks {
            let count = counts.entry(running.plan.section.clone()).or_default();
            *count += 1;
            match plans.revise(name, &running.plan) {
                Ok(plan) if *count > plan.range_limit => {
                    outdated.push((name.clone(), Cease::Deconfigured.into()))
                }
                Err(reason) => outdated.push((name.clone(), reason)),
                Ok(plan) if *plan == running.plan => {}
                Ok(plan) => {
                    running.plan = plan.clone();
                    let _ = running.orders.send(Order::Retune(plan.clone().into())).await;
                }
            }
        }
        self.stop(outdated.into_iter()).await;
        for (name, plan) in plans.0 {
            if !plan.is_dynamic() && !self.tasks.contains_key(&name) {
                self.spawn(name, plan);
            }
        }
    }

    /// Serves incoming connections. Can be cancelled at any time.
    pub async fn serve(&mut self) {
        loop {
            tokio::select! {
                Ok(()) = self.shared.links.changed() => self.update_keys(),
                accepted = self.listener.accept() => match accepted {
                    Ok(accepted) => self.take(accepted),
                    Err(error) => {
                        warn_throttled!(self.refusals, "cannot accept a connection: {error}");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                },
            }
        }
    }

    /// Ends every session with a Cease, so that peers stop sending traffic here.
    pub async fn shut_down(mut self) {
        let names: Vec<_> = self.tasks.keys().cloned().collect();
        self.stop(names.into_iter().map(|name| (name, Cease::Shutdown.into()))).await;
    }

    async fn stop(&mut self, which: impl Iterator<Item = (String, Notification)>) {
        let mut stopping = Vec::new();
        for (name, reason) in which {
            if let Some(running) = self.tasks.remove(&name) {
                let _ = running.orders.send(Order::Quit(reason)).await;
                stopping.push(running.task);
            }
        }
        for task in stopping {
            let _ = task.await;
        }
    }

    fn spawn(&mut self, name: String, plan: Plan) {
        let (orders, receiver) = mpsc::channel(4);
        let task = Task::new(name.clone(), plan.clone(), self.shared.clone());
        self.tasks.insert(name, Running { plan, orders, task: tokio::spawn(task.run(receiver)) });
    }

    fn update_keys(&mut self) {
        let links = self.shared.links.borrow_and_update().clone();
        if let Err(error) = self.listener.set_keys(&self.plans, |name| links.get(name).copied()) {
            tracing::error!("cannot set the TCP-MD5 keys: {error}");
        }
    }

    fn take(&mut self, (stream, from, signed): (TcpStream, SocketAddr, bool)) {
        if let Err(why) = self.admit(stream, from, signed) {
            warn_throttled!(self.refusals, "refused a connection from {from}: {why}");
        }
    }

    fn admit(&mut self, stream: TcpStream, from: SocketAddr, signed: bool) -> Result<(), String> {
        let came_by = |interface: Option<&str>| match interface {
            Some(name) => {
                let is_it = |it: &LiveLink| {
                    scope_of(from) == Some(it.index) || it.partner == Some(from.ip())
                };
                self.shared.links.borrow().get(name).is_some_and(is_it)
            }
            None => scope_of(from).is_none(),
        };
        let plan =
            self.plans.find(from.ip(), came_by).ok_or("no neighbour is configured for it")?;
        if plan.shutdown.is_some() {
            return Ok(());
        } else if plan.transport.password.is_some() && !signed {
            return Err("it is not signed".into());
        }
        let name = if plan.is_dynamic() { from.ip().to_string() } else { plan.section.clone() };
        self.tasks.retain(|_, running| !running.task.is_finished());
        if !self.tasks.contains_key(&name) {
            let held =
                self.tasks.values().filter(|other| other.plan.section == plan.section).count();
            if held >= plan.range_limit {
                return Err(format!("{} is at its range-limit of {held}", plan.section));
            }
            self.spawn(name.clone(), plan.clone());
        }
        let running = &self.tasks[&name];
        socket::configure(&running.plan.transport, &stream, from.ip())
            .map_err(|error| error.to_string())?;
        running.orders.try_send(Order::Accept(stream)).map_err(|_| "it connects too often".into())
    }
}
