//! Import: loop checks and policy, from a received UPDATE or this router's own prefixes to routes.

mod origination;
mod rules;
mod store;
mod validator;

pub use origination::{Origination, OriginationRules, Service};
pub use rules::Import;
pub use store::Store;
