//! Joining each rule that has `call` or `goto` to what it names.

use std::collections::BTreeMap;

use super::{Policy, Rule};

/// The longest chain of calls.
const MAX_DEPTH: usize = 16;
/// The most rules that a policy and its calls may have, each counted as often as it is called.
const MAX_RULES: u32 = 1 << 20;

/// A `call` or a `goto` that leads nowhere.
#[derive(Debug)]
pub struct LinkError {
    /// The policy's name.
    pub policy: String,
    /// The rule's number, from zero.
    pub rule: usize,
    /// The key at fault.
    pub key: &'static str,
    /// What is wrong.
    pub cause: String,
}

/// Makes the policies' calls work. Until then a call rejects.
pub fn link(policies: &mut BTreeMap<String, Policy>) -> Result<(), LinkError> {
    let mut linker = Linker { written: policies, done: BTreeMap::new(), callers: Vec::new() };
    policies.keys().try_for_each(|name| linker.link(name).map(drop))?;
    *policies = linker.done;
    Ok(())
}

struct Linker<'a> {
    written: &'a BTreeMap<String, Policy>,
    done: BTreeMap<String, Policy>,
    callers: Vec<&'a str>,
}

impl<'a> Linker<'a> {
    fn link(&mut self, name: &'a str) -> Result<Policy, LinkError> {
        if let Some(done) = self.done.get(name) {
            return Ok(done.clone());
        }
        let Some(written) = self.written.get(name) else { return Ok(Policy::built_in(name)) };
        let (mut calls, mut size) = (BTreeMap::new(), written.rules().len() as u32);
        self.callers.push(name);
        for (rule, Rule { call, goto, .. }) in written.rules().iter().enumerate() {
            let error = |key, cause| Err(LinkError { policy: name.into(), rule, key, cause });
            if let Some(to) = goto.as_ref().filter(|_| written.successor(rule as u32).is_none()) {
                return error("goto", format!("no later rule of this policy has name = {to:?}"));
            }
            let Some(callee) = call else { continue };
            if !self.written.contains_key(callee) && !Policy::BUILT_IN.contains(&&**callee) {
                return error("call", format!("there is no policy {callee:?}"));
            } else if self.callers.contains(&&**callee) {
                return error("call", format!("the policy {callee:?} would come to call itself"));
            }
            let callee =
                (self.callers.len() <= MAX_DEPTH).then(|| self.link(callee)).transpose()?;
            let Some(callee) = callee.filter(|it| it.depth() < MAX_DEPTH) else {
                return error("call", format!("calls may be at most {MAX_DEPTH} deep"));
            };
            size += callee.size();
            if size > MAX_RULES {
                return error(
                    "call",
                    format!("with its calls a policy has at most {MAX_RULES} rules"),
                );
            }
            calls.insert(rule as u32, callee);
        }
        self.callers.pop();
        let linked = if calls.is_empty() {
            written.clone()
        } else {
            Policy::new(written.rules().into(), calls)
        };
        self.done.insert(name.into(), linked.clone());
        Ok(linked)
    }
}
