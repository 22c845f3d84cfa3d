//! Import: loop checks and policy, from a received UPDATE or this router's own prefixes to routes.

mod aggregates;
mod arrival;
mod origination;
mod rules;
mod store;
mod validator;

pub use arrival::Arrival;
pub use origination::{Origination, OriginationRules, Service};
pub use rules::{Import, Refusal};
pub use store::Store;
