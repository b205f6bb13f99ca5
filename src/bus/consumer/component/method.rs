//! The methods that a component is made of.

use std::pin::Pin;

use crate::error::HandlerError;

pub(super) type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// A method such as `async fn on_exec(&mut self, exec: &Exec) -> Result<(), HandlerError>`, for
/// [`ComponentBuilder::on`](crate::ComponentBuilder::on). Any such function has this trait.
///
/// It is there so that an `async fn` which borrows its arguments can be passed by name.
pub trait OnEvent<'a, S: 'a, T: 'a>:
    Fn(&'a mut S, &'a T) -> <Self as OnEvent<'a, S, T>>::Future + Send + 'static
{
    /// What the method returns.
    type Future: Future<Output = Result<(), HandlerError>> + Send + 'a;
}

impl<'a, S: 'a, T: 'a, M, F> OnEvent<'a, S, T> for M
where
    M: Fn(&'a mut S, &'a T) -> F + Send + 'static,
    F: Future<Output = Result<(), HandlerError>> + Send + 'a,
{
    type Future = F;
}

/// A method such as `async fn sweep(&mut self) -> Result<(), HandlerError>`, for
/// [`every`](crate::ComponentBuilder::every) and [`on_finish`](crate::ComponentBuilder::on_finish). Any such
/// function has this trait.
pub trait OnState<'a, S: 'a>:
    Fn(&'a mut S) -> <Self as OnState<'a, S>>::Future + Send + 'static
{
    /// What the method returns.
    type Future: Future<Output = Result<(), HandlerError>> + Send + 'a;
}

impl<'a, S: 'a, M, F> OnState<'a, S> for M
where
    M: Fn(&'a mut S) -> F + Send + 'static,
    F: Future<Output = Result<(), HandlerError>> + Send + 'a,
{
    type Future = F;
}
