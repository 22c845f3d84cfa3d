//! `weir show` and `weir explain`: asking an agent, and printing its answer.

use std::io::Write;
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use weir_bgp::text::join;

use super::arguments::{Filter, Format, Subject};
use super::table::Table;
use super::{evpn, render, status};
use crate::api::report;
use crate::api::report::evpn::{self as tenants, Destination};
use crate::api::{EvpnRequest, Flow, Page, Query, Request, ask, no_such_neighbor};

pub fn pretty(value: &impl Serialize) -> Result<String> {
    Ok(serde_json::to_string_pretty(value)? + "\n")
}

pub struct Show<'a, W> {
    pub run_dir: &'a Path,
    pub format: Format,
    pub out: &'a mut W,
}

impl<W: Write> Show<'_, W> {
    pub fn subject(&mut self, subject: Subject) -> Result<()> {
        use EvpnRequest::{Macs, Routes, Segments, TenantRoutes};
        match subject {
            Subject::Neighbors { neighbor } => {
                let mut all: Vec<report::Neighbor> = ask(self.run_dir, &Request::Neighbors)?;
                if let Some(name) = neighbor {
                    // An agent of an earlier version does not know this request.
                    let name =
                        ask(self.run_dir, &Request::NeighborName(name.clone())).unwrap_or(name);
                    let (range, address) =
                        (name.parse::<IpNet>().ok(), name.parse::<IpAddr>().ok());
                    let has_address = |it: IpAddr| {
                        Some(it) == address || range.is_some_and(|all| all.contains(&it))
                    };
                    all.retain(|it| {
                        it.name == name || it.session.iter().any(|it| has_address(it.address))
                    });
                    ensure!(!all.is_empty(), no_such_neighbor(&name));
                    return self.print(&all, |all| join(all.iter().map(status::neighbor), "\n"));
                }
                self.print(&all, |all| render::neighbors(all).to_string())
            }
            Subject::Config => {
                let (toml, json): (String, Value) = ask(self.run_dir, &Request::Config)?;
                self.print(&json, |_| toml.clone())
            }
            Subject::Fib { prefix, source } => {
                let query = Filter { prefix, ..Filter::default() }.query(None);
                let page = |after| Request::Fib(Query { after, ..query.clone() });
                self.list_if(page, render::fib, |it| {
                    source.iter().all(|own| it.source.starts_with(own))
                })
            }
            Subject::Counters => self.one(&Request::Counters, render::counters),
            Subject::Routes { filter, in_use } => {
                let query = filter.query(None);
                let page = |after| Request::Routes(Query { after, in_use, ..query.clone() });
                self.list(page, render::routes)
            }
            Subject::Received { neighbor, filter } => {
                let query = filter.query(Some(neighbor));
                self.list(|after| Request::Routes(Query { after, ..query.clone() }), render::routes)
            }
            Subject::Advertised { neighbor, filter } => {
                let query = filter.query(Some(neighbor));
                let page = |after| Request::Advertised(Query { after, ..query.clone() });
                self.list(page, render::advertised)
            }
            Subject::Groups => self.list(Request::Groups, render::groups),
            Subject::Segments => self.list(|it| Request::Evpn(Segments(it)), evpn::segments),
            Subject::Macs { vrf, mac } => {
                let vrf = vrf.map(|it| self.vrf_name("mac-vrf", &it)).transpose()?;
                self.list_if(
                    |it| Request::Evpn(Macs(it)),
                    evpn::macs,
                    |it| {
                        vrf.iter().all(|own| *own == it.vrf) && mac.is_none_or(|own| own == it.mac)
                    },
                )
            }
            Subject::TenantRoutes { vrf } => {
                let vrf = vrf.map(|it| self.vrf_name("ip-vrf", &it)).transpose()?;
                let page = |it| Request::Evpn(TenantRoutes(it));
                self.list_if(page, evpn::tenant_routes, |it| vrf.iter().all(|own| *own == it.vrf))
            }
            Subject::EvpnRoutes => self.list(|it| Request::Evpn(Routes(it)), evpn::routes),
        }
    }

    /// The name of the agent's VRF of some kind that has a name, or else a VNI.
    fn vrf_name(&self, kind: &str, wanted: &str) -> Result<String> {
        let (_, config): (String, Value) = ask(self.run_dir, &Request::Config)?;
        let all = config["evpn"][kind].as_array().map_or(&[][..], Vec::as_slice);
        let by_vni =
            || all.iter().find(|it| wanted.parse::<u32>().is_ok_and(|vni| it["vni"] == vni));
        let found = all.iter().find(|it| it["name"] == wanted).or_else(by_vni);
        found.and_then(|it| it["name"].as_str()).map(String::from).with_context(|| {
            format!("there is no {} {wanted:?}; `weir show config` lists them", kind.to_uppercase())
        })
    }

    pub fn status(&mut self) -> Result<()> {
        self.one(&Request::Status, status::summary)
    }

    pub fn explain(
        &mut self,
        destination: Destination,
        vrf: Option<String>,
        ingress: Option<String>,
        flow: Option<Flow>,
    ) -> Result<()> {
        match (destination, vrf, flow) {
            (Destination::Prefix(prefix), None, flow) => {
                let request = match (ingress, flow) {
                    (Some(interface), _) => Request::ExplainFrom(interface, prefix, flow),
                    (None, Some(flow)) => Request::ExplainFlow(None, flow),
                    (None, None) => Request::Explain(prefix),
                };
                self.one(&request, |it: &report::Explanation| {
                    let flow = flow.filter(|_| it.passed.is_none());
                    let exit = flow.map(|flow| render::exit(it.exit.as_ref(), it.mode, &flow));
                    exit.unwrap_or_default() + &render::explanation(it)
                })
            }
            _ if ingress.is_some() => anyhow::bail!("--ingress needs an address or a prefix"),
            (_, vrf, Some(flow)) => {
                self.one(&Request::ExplainFlow(vrf, flow), |it: &tenants::Explanation| {
                    let exit = it.way().map(|_| render::exit(it.exit.as_ref(), it.mode, &flow));
                    exit.unwrap_or_default() + &evpn::explanation(it)
                })
            }
            (_, vrf, _) => {
                self.one(&Request::Evpn(EvpnRequest::Explain(vrf, destination)), evpn::explanation)
            }
        }
    }

    fn one<T: Serialize + DeserializeOwned>(
        &mut self,
        request: &Request,
        render: impl Fn(&T) -> String,
    ) -> Result<()> {
        self.print(&ask(self.run_dir, request)?, render)
    }

    fn print<T: Serialize>(&mut self, answer: &T, render: impl Fn(&T) -> String) -> Result<()> {
        let text = if self.format.json { pretty(answer)? } else { render(answer) };
        Ok(self.out.write_all(text.as_bytes())?)
    }

    fn list<T: Serialize + DeserializeOwned, K: DeserializeOwned>(
        &mut self,
        after: impl Fn(Option<K>) -> Request,
        render: fn(&[T]) -> Table,
    ) -> Result<()> {
        self.list_if(after, render, |_| true)
    }

    /// Prints the wanted items of a list as its pages come. JSON is one array, with an item on each line.
    fn list_if<T: Serialize + DeserializeOwned, K: DeserializeOwned>(
        &mut self,
        after: impl Fn(Option<K>) -> Request,
        render: fn(&[T]) -> Table,
        is_wanted: impl Fn(&T) -> bool,
    ) -> Result<()> {
        let (mut next, mut separator, mut widths) = (Some(after(None)), "[\n", Vec::new());
        while let Some(request) = next {
            let Page { items: mut page, next: last } = ask(self.run_dir, &request)?;
            page.retain(&is_wanted);
            next = last.map(|last| after(Some(last)));
            if self.format.json {
                for item in &page {
                    write!(self.out, "{separator}{}", serde_json::to_string(item)?)?;
                    separator = ",\n";
                }
            } else if !page.is_empty() || next.is_none() {
                self.out.write_all(render(&page).continuing(&mut widths).as_bytes())?;
            }
        }
        if self.format.json {
            writeln!(self.out, "{}", if separator == ",\n" { "\n]" } else { "[]" })?;
        }
        Ok(())
    }
}
