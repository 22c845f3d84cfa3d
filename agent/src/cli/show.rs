//! `weir show` and `weir explain`: asking an agent, and printing its answer.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::arguments::{Format, Subject};
use super::table::Table;
use super::{evpn, render};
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
                    all.retain(|neighbor| neighbor.name == name);
                    ensure!(!all.is_empty(), no_such_neighbor(&name));
                }
                self.print(&all, |all| render::neighbors(all))
            }
            Subject::Counters => self.one(&Request::Counters, render::counters),
            Subject::Routes { filter, in_use } => {
                self.search(Request::Routes, Query { in_use, ..filter.query(None) }, render::routes)
            }
            Subject::Received { neighbor, filter } => {
                self.search(Request::Routes, filter.query(Some(neighbor)), render::routes)
            }
            Subject::Advertised { neighbor, filter } => {
                self.search(Request::Advertised, filter.query(Some(neighbor)), render::advertised)
            }
            Subject::Groups => self.list(
                |last: Option<&report::Group>| Request::Groups(last.map(|it| it.id)),
                render::groups,
            ),
            Subject::Segments => self.list(
                |last: Option<&tenants::Segment>| Request::Evpn(Segments(last.map(|it| it.esi))),
                evpn::segments,
            ),
            Subject::Macs => self.list(
                |last: Option<&tenants::Station>| Request::Evpn(Macs(last.map(|it| it.key))),
                evpn::macs,
            ),
            Subject::TenantRoutes => self.list(
                |last: Option<&tenants::TenantRoute>| {
                    Request::Evpn(TenantRoutes(last.map(|it| (it.vrf.clone(), it.prefix))))
                },
                evpn::tenant_routes,
            ),
            Subject::EvpnRoutes => self.list(
                |last: Option<&tenants::Route>| Request::Evpn(Routes(last.map(|it| it.key))),
                evpn::routes,
            ),
        }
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

    /// A list whose pages each go on after the last item, until one is empty.
    fn list<T: Serialize + DeserializeOwned>(
        &mut self,
        after: fn(Option<&T>) -> Request,
        render: fn(&[T]) -> Table,
    ) -> Result<()> {
        let run_dir = self.run_dir;
        let fetch = |request| {
            let page: Vec<T> = ask(run_dir, &request)?;
            let next = page.last().map(|last| after(Some(last)));
            Ok((page, next))
        };
        self.pages(after(None), fetch, render)
    }

    /// A list whose pages say where to go on.
    fn search<T: Serialize + DeserializeOwned>(
        &mut self,
        kind: fn(Query) -> Request,
        query: Query,
        render: fn(&[T]) -> Table,
    ) -> Result<()> {
        let (run_dir, from) = (self.run_dir, |after| kind(Query { after, ..query.clone() }));
        let fetch = |request| {
            let Page { items, next } = ask(run_dir, &request)?;
            Ok((items, next.map(|last| from(Some(last)))))
        };
        self.pages(from(None), fetch, render)
    }

    /// Prints a list as its pages come. JSON is one array, with an item on each line.
    fn pages<T: Serialize>(
        &mut self,
        first: Request,
        fetch: impl Fn(Request) -> Result<(Vec<T>, Option<Request>)>,
        render: fn(&[T]) -> Table,
    ) -> Result<()> {
        let (mut next, mut separator, mut widths) = (Some(first), "[\n", Vec::new());
        while let Some(request) = next {
            let page;
            (page, next) = fetch(request)?;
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
