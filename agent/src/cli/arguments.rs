//! The commands and their arguments. The comments here are the help, and the manual page.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, Parser, Subcommand, ValueEnum, value_parser};
use tracing::level_filters::LevelFilter;
use weir_bgp::{AnyCommunity, Asn, Bandwidth, Mac};
use weir_common::flow::has_ports;
use weir_common::tap::CAPTURED_BYTES;
use weir_routing::Refresh;
use weir_routing::config::{DEFAULT_FILE, DEFAULT_RUN_DIR, Interval, Prefix, Protocol};
use weir_routing::policy::{Communities, Condition, Lines, Pattern, PrefixRange};
use weir_routing::values::address_or_prefix;

use crate::api::report::evpn::Destination;
use crate::api::{Flow, Query};

/// A BGP router that forwards in XDP, in proportion to what each path can carry
#[derive(Parser)]
#[command(name = "weir", version)]
pub struct Cli {
    /// The run directory of the agent to talk to
    #[arg(long, global = true, value_name = "DIR", default_value = DEFAULT_RUN_DIR, display_order = 100)]
    pub run_dir: PathBuf,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Write a commented configuration from this host's interfaces, or from FRR's configuration
    Init {
        /// Translate this frr.conf, or this output of `show running-config`; "-" is standard input
        #[arg(long, value_name = "FILE", conflicts_with = "asn")]
        from_frr: Option<PathBuf>,
        /// This router's AS number; by default a private one made from its router identifier
        #[arg(long)]
        asn: Option<Asn>,
        /// Write to this file, which must not exist, and not to standard output
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Validate a configuration and print it with every default filled in
    Check {
        #[command(flatten)]
        file: File,
        #[command(flatten)]
        format: Format,
    },
    /// Check that this host suits Weir, and give the cure where it does not
    Doctor {
        /// The configuration file; by default /etc/weir/weir.toml, or what `weir init` would write
        #[arg(long, short, value_name = "FILE")]
        config: Option<PathBuf>,
        /// The same as --config
        #[arg(conflicts_with = "config")]
        file: Option<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Run the router in the foreground, logging to standard error
    Run {
        #[command(flatten)]
        file: File,
        /// The least severe messages to log: error, warn, info or debug
        #[arg(long, value_name = "LEVEL", default_value = "info")]
        log_level: LevelFilter,
        /// The format of the log's messages
        #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
        log_format: LogFormat,
        /// Log what the datapath does with every packet (slow)
        #[arg(long)]
        log_packets: bool,
        /// Start although a port does not exist, and attach when it appears
        #[arg(long)]
        allow_absent: bool,
    },
    /// Summarise sessions, routes and ports, and list what needs attention
    Status {
        #[command(flatten)]
        format: Format,
    },
    /// Watch shares, port rates, sessions and punted packets live
    Top {
        /// The time between two updates of the screen
        #[arg(long, value_name = "TIME", default_value = "1s")]
        interval: Interval,
    },
    /// Show the state of a running agent
    Show {
        #[command(subcommand)]
        subject: Subject,
        #[command(flatten)]
        format: Format,
    },
    /// Say why traffic to a destination, or one flow, goes where it goes
    Explain {
        /// An address, a prefix, a MAC address or an Ethernet segment identifier
        #[arg(value_parser = destination)]
        destination: Destination,
        /// The tenant's VRF to look in
        #[arg(long, value_name = "NAME")]
        vrf: Option<String>,
        /// The interface that the packets arrive on
        #[arg(long, value_name = "INTERFACE", conflicts_with = "vrf")]
        ingress: Option<String>,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        flow: FlowArguments,
    },
    /// Write the frames that Weir handles as pcapng, each with its verdict and its path
    Capture(Capture),
    /// Print the Prometheus metrics
    Metrics,
    /// Apply the configuration file as it is now
    Reload,
    /// Reset a neighbour's session, or have the neighbour's routes sent again
    Clear {
        /// The neighbour's name in `weir show neighbors`, a range of neighbours, or `all`
        neighbor: String,
        /// Keep the session, and refresh routes: in, out or both
        #[arg(long, value_name = "DIRECTION", num_args = 0..=1, default_missing_value = "both")]
        refresh: Option<Refresh>,
    },
    /// Originate a prefix, or change its weight
    Announce {
        /// The prefix to originate, or one address
        prefix: Prefix,
        /// The prefix's link bandwidth, such as 40G
        #[arg(long, value_name = "RATE")]
        bandwidth: Option<Bandwidth>,
        /// A plain weight for the prefix, which is sent as a link bandwidth of so many Mbit/s
        #[arg(long, conflicts_with = "bandwidth")]
        weight: Option<u32>,
        /// Withdraw the prefix after this long, unless it is announced again
        #[arg(long = "for", value_name = "TIME")]
        lease: Option<Interval>,
    },
    /// Stop originating a prefix
    Withdraw {
        /// The prefix to withdraw, or one address
        prefix: Prefix,
    },
    /// Move traffic off a neighbour, or off the whole router (RFC 8326)
    Drain {
        /// The neighbour's name in `weir show neighbors`; by default the whole router is drained
        neighbor: Option<String>,
    },
    /// End the drain of a neighbour, or every drain
    Undrain {
        /// The neighbour's name in `weir show neighbors`; by default every drain ends
        neighbor: Option<String>,
    },
    /// Stop the agent, detach the programs, and remove the pins and routes
    Unload {
        /// Take the run and pin directories from this configuration
        #[arg(long, short, value_name = "FILE")]
        config: Option<PathBuf>,
        /// Do nothing if an agent is running
        #[arg(long)]
        if_stopped: bool,
    },
    /// Print the JSON Schema of what --json prints
    Schema,
    /// Print a shell's completions
    Completions {
        /// The shell to print completions for
        shell: clap_complete::Shell,
    },
    /// Write the manual pages
    #[command(hide = true)]
    Manual { directory: PathBuf },
}

#[derive(Args)]
pub struct Capture {
    /// The port to capture on; by default the frames that arrive on any port
    #[arg(long, short, value_name = "INTERFACE")]
    pub interface: Option<String>,
    /// Stop after this many frames
    #[arg(long, short, value_parser = value_parser!(u64).range(1..))]
    pub count: Option<u64>,
    /// Write to this file, and not to standard output
    #[arg(long, short = 'w', short_alias = 'o', value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// The most bytes to capture of each frame; 0 stands for the default
    #[arg(long, short, value_name = "BYTES", default_value_t = CAPTURED_BYTES as u32)]
    pub snap_length: u32,
    /// The packets to capture, as in tcpdump: "udp and dst net 10.1.0.0/16"
    pub filter: Vec<String>,
}

#[derive(Args)]
pub struct File {
    /// The configuration file
    #[arg(long, short, value_name = "FILE", default_value = DEFAULT_FILE)]
    config: PathBuf,
    /// The same as --config
    #[arg(conflicts_with = "config")]
    file: Option<PathBuf>,
}

impl File {
    pub fn path(self) -> PathBuf {
        self.file.unwrap_or(self.config)
    }
}

#[derive(Args, Clone, Copy)]
pub struct Format {
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    /// A line of text for each message
    Text,
    /// A JSON object on a line for each message
    Json,
}

#[derive(Subcommand)]
pub enum Subject {
    /// BGP sessions
    #[command(aliases = ["neighbours", "neighbor", "neighbour", "peers"])]
    Neighbors {
        /// Show this neighbour in full: its timers, capabilities, messages and last error
        neighbor: Option<String>,
    },
    /// BGP prefixes and their paths
    #[command(alias = "route")]
    Routes {
        #[command(flatten)]
        filter: Filter,
        /// Only the paths in a multipath set
        #[arg(long)]
        in_use: bool,
    },
    /// The routes that packets follow: BGP's, the static and connected ones, and the kernel's others
    Fib {
        /// Only this prefix and those inside it, or for an address the longest prefix that holds it
        #[arg(value_parser = prefixes)]
        prefix: Option<Prefixes>,
        /// Only the routes from this source
        #[arg(long, value_parser = ["bgp", "connected", "static", "aggregate", "kernel"])]
        source: Option<String>,
    },
    /// The configuration that the agent runs with
    Config,
    /// The paths from a neighbour, as import policy has left them
    Received {
        /// The neighbour's name in `weir show neighbors`, a range of neighbours, or `local`
        neighbor: String,
        #[command(flatten)]
        filter: Filter,
    },
    /// The paths that are advertised to a neighbour (Adj-RIB-Out)
    Advertised {
        /// The neighbour's name in `weir show neighbors`
        neighbor: String,
        #[command(flatten)]
        filter: Filter,
    },
    /// Next-hop groups, with each member's wanted, programmed and measured share
    Groups,
    /// Ports, traffic, punted and dropped packets by reason, and table usage
    Counters,
    /// Ethernet segments, with their weights and DF roles
    Segments,
    /// The tenants' MAC addresses
    Macs {
        /// Only this MAC-VRF, by its name or its VNI
        vrf: Option<String>,
        /// Only this address
        #[arg(long)]
        mac: Option<Mac>,
    },
    /// The tenants' prefixes
    TenantRoutes {
        /// Only this IP-VRF, by its name or its VNI
        vrf: Option<String>,
    },
    /// BGP's EVPN routes
    EvpnRoutes,
}

/// The prefixes that a list is asked for.
#[derive(Clone)]
pub enum Prefixes {
    Within(PrefixRange),
    /// The longest that holds an address.
    Covering(IpAddr),
}

#[derive(Args, Default)]
pub struct Filter {
    /// Only this prefix and those inside it, or with lengths: "10.0.0.0/8 ge 16 le 24". For an address, the
    /// longest prefix that holds it
    #[arg(value_parser = prefixes)]
    pub prefix: Option<Prefixes>,
    /// Only paths with this community, or with one of several
    #[arg(long)]
    pub community: Option<Vec<AnyCommunity>>,
    /// Only paths whose AS path matches this regular expression
    #[arg(long, value_name = "PATTERN")]
    pub as_path: Option<Pattern>,
}

impl Filter {
    pub fn query(self, neighbor: Option<String>) -> Query {
        let Self { prefix, community, as_path } = self;
        let (prefix, covering) = match prefix {
            Some(Prefixes::Within(range)) => (Some(vec![range.into()]), None),
            Some(Prefixes::Covering(address)) => (None, Some(address)),
            None => (None, None),
        };
        let community =
            community.map(|all| all.into_iter().map(|it| Communities::from(it).into()).collect());
        let as_path = as_path.map(|pattern| Lines(vec![pattern.into()]));
        let condition = Condition { prefix, community, as_path, ..Condition::default() };
        Query { neighbor, covering, condition: condition.into(), ..Query::default() }
    }
}

#[derive(Args)]
#[command(next_help_heading = "One flow")]
pub struct FlowArguments {
    /// The flow's source address
    #[arg(long, value_name = "ADDRESS", requires = "protocol")]
    source: Option<IpAddr>,
    /// The flow's protocol: tcp, udp, sctp, icmp, icmpv6 or a number
    #[arg(long, requires = "source")]
    protocol: Option<Protocol>,
    /// The flow's source port
    #[arg(long, value_name = "PORT", requires = "source")]
    source_port: Option<u16>,
    /// The flow's destination port
    #[arg(long, requires = "source")]
    port: Option<u16>,
    /// The flow's DSCP, for rules that choose a mode
    #[arg(long, requires = "source", value_parser = value_parser!(u8).range(..64))]
    dscp: Option<u8>,
    /// The flow's IPv6 flow label; 0 by default
    #[arg(long, value_name = "LABEL", requires = "source", value_parser = |text: &str| bits(text, 20))]
    flow_label: Option<u32>,
    /// The flow's RoCE destination queue pair; 0 by default
    #[arg(long, value_name = "NUMBER", requires = "source", value_parser = |text: &str| bits(text, 24))]
    queue_pair: Option<u32>,
}

impl FlowArguments {
    /// The flow to a destination, or `None` if no flow is asked about.
    pub fn to(&self, destination: Destination) -> Result<Option<Flow>> {
        let Some((source, protocol)) = self.source.zip(self.protocol) else { return Ok(None) };
        let address = match destination {
            Destination::Prefix(it) if it.prefix_len() == it.max_prefix_len() => it.addr(),
            _ => anyhow::bail!("a flow's destination is one IP address"),
        };
        let is_one_family = source.is_ipv4() == address.is_ipv4();
        ensure!(is_one_family, "{source} and {address} are of different families");
        let ports = [self.source_port, self.port];
        match has_ports(protocol.0) {
            true => ensure!(!ports.contains(&None), "give --source-port and --port for {protocol}"),
            false => ensure!(ports == [None; 2], "{protocol} has no ports"),
        }
        Ok(Some(Flow {
            source: (source, self.source_port.unwrap_or(0)).into(),
            destination: (address, self.port.unwrap_or(0)).into(),
            protocol: protocol.0,
            dscp: self.dscp.unwrap_or(0),
            label: self.flow_label.unwrap_or(0),
            queue_pair: self.queue_pair.unwrap_or(0),
        }))
    }
}

/// A number of so many bits, which tcpdump prints in hexadecimal.
fn bits(text: &str, width: u32) -> Result<u32, String> {
    let (digits, radix) = text.strip_prefix("0x").map_or((text, 10), |digits| (digits, 16));
    let number = u32::from_str_radix(digits, radix).ok().filter(|number| number >> width == 0);
    number.ok_or(format!("write a number of {width} bits"))
}

fn prefixes(text: &str) -> Result<Prefixes, String> {
    let range =
        || text.parse().map(|Prefix(prefix)| PrefixRange::within(prefix)).or_else(|_| text.parse());
    text.parse().map(Prefixes::Covering).or_else(|_| range().map(Prefixes::Within))
}

fn destination(text: &str) -> Result<Destination, &'static str> {
    address_or_prefix(text)
        .map(|prefix| Destination::Prefix(prefix.trunc()))
        .or_else(|| text.parse().map(Destination::Mac).ok())
        .or_else(|| text.parse().map(Destination::Segment).ok())
        .ok_or("write an address or a prefix, such as 10.1.0.1, or a MAC address or an ESI")
}
