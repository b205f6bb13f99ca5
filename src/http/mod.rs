//! HTTP routes.

#[cfg(feature = "scope")]
mod scope;

#[cfg(feature = "scope")]
pub use scope::scope_router;
