//! The errors that several modules share.

use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

use crate::common::error::define_error;

type BoxError = Box<dyn StdError + Send + Sync>;

define_error! {
    /// A mistake in setting up or using the bus. The message names the cause and the fix.
}

/// What sort of [`Error`] it is.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ErrorKind {
    /// No lane of this bus carries the topic.
    UnknownTopic,
    /// The topic was declared with another event type.
    TypeMismatch,
    /// The name of a lane, topic, consumer or ticker is already in use.
    DuplicateName,
    /// The name is empty, too long or reserved.
    InvalidName,
    /// An option cannot work where it was given.
    InvalidOption,
    /// Async work was set up with no tokio runtime to run it.
    NoRuntime,
    /// The bus is shutting down or has shut down.
    Closed,
    /// A handler asked to wait for work that includes its own call.
    WouldDeadlock,
    /// The Prometheus registry refused the metrics.
    Metrics,
    /// The operating system refused to start a thread.
    Spawn,
}

/// Names become metric labels and log fields, so they must say something and stay small.
pub(crate) fn check_name(of: &str, name: &str) -> Result<(), Error> {
    const LONGEST: usize = 1024;
    let message = match name.len() {
        0 => format!("a {of} has an empty name; give it one"),
        1..=LONGEST => return Ok(()),
        _ => format!("the name of {of} {name:.40}… is over {LONGEST} bytes; shorten it"),
    };
    Err(Error::new(ErrorKind::InvalidName, message))
}

/// What handlers and tick functions return when they fail.
///
/// `?` turns any error or string into one that may be retried. An error whose sources include a
/// permanent one, such as a failed request's, stays permanent.
///
/// It displays as its own message, and with `{:#}` as that followed by each of its sources'.
///
/// ```
/// use lanebus::HandlerError;
///
/// fn port(text: &str) -> Result<u16, HandlerError> {
///     if text.is_empty() {
///         return Err(HandlerError::permanent("no port is configured"));
///     }
///     Ok(text.parse()?)
/// }
///
/// assert!(port("").unwrap_err().is_permanent());
/// assert!(port("x").unwrap_err().downcast_ref::<std::num::ParseIntError>().is_some());
/// ```
// Not a `std::error::Error`: that would collide with the conversion from every error.
#[derive(Clone)]
pub struct HandlerError(Arc<Cause>);

/// A handler's error in the form that can stand in a chain of sources.
struct Cause {
    error: BoxError,
    permanent: bool,
}

impl HandlerError {
    /// An error that retrying cannot cure.
    pub fn permanent(error: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        Self(Arc::new(Cause { error: error.into(), permanent: true }))
    }

    /// Whether retrying is pointless.
    pub fn is_permanent(&self) -> bool {
        self.0.permanent
    }

    /// The error, or the first of its sources, that is an `E`.
    pub fn downcast_ref<E: StdError + 'static>(&self) -> Option<&E> {
        chain(self.as_error()).find_map(|error| error.downcast_ref())
    }

    /// This error as a standard one. Return it from the `source` of an error that wraps it, and
    /// `?` on that error keeps it permanent.
    pub fn as_error(&self) -> &(dyn StdError + Send + Sync + 'static) {
        &*self.0
    }

    /// This error as a standard one of its own, for `?` into `anyhow::Error` or
    /// `Box<dyn Error + Send + Sync>`. It keeps its sources. It is still permanent if it comes back in
    /// such a box, but `anyhow` may hide that.
    ///
    /// ```
    /// use lanebus::HandlerError;
    ///
    /// fn check(result: Result<(), HandlerError>) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    ///     Ok(result.map_err(HandlerError::into_error)?)
    /// }
    ///
    /// let boxed = check(Err(HandlerError::permanent("no such image"))).unwrap_err();
    /// assert!(HandlerError::from(boxed).is_permanent());
    /// ```
    pub fn into_error(self) -> impl StdError + Send + Sync + 'static {
        self.0
    }
}

impl From<HandlerError> for Box<dyn StdError> {
    fn from(error: HandlerError) -> Self {
        Box::new(error.into_error())
    }
}

fn as_cause<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a Cause> {
    error.downcast_ref().or_else(|| error.downcast_ref::<Arc<Cause>>().map(Arc::as_ref))
}

/// An error and its sources. The bound ends a chain that loops.
fn chain<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    let next = |&error: &&'a (dyn StdError + 'static)| match as_cause(error) {
        Some(cause) => Some(&*cause.error as &dyn StdError),
        None => error.source(),
    };
    std::iter::successors(Some(error), next).take(256)
}

impl<E: Into<Box<dyn StdError + Send + Sync>>> From<E> for HandlerError {
    fn from(error: E) -> Self {
        let error: BoxError = error.into();
        let permanent = chain(&*error).filter_map(as_cause).any(|cause| cause.permanent);
        Self(Arc::new(Cause { error, permanent }))
    }
}

impl fmt::Display for HandlerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !f.alternate() {
            return fmt::Display::fmt(&self.0, f);
        }
        let mut text = self.0.to_string();
        for source in chain(self.as_error()).map(ToString::to_string) {
            // Many errors end their own message with their source's.
            if text != source && !text.ends_with(&format!(": {source}")) {
                text = format!("{text}: {source}");
            }
        }
        f.write_str(&text)
    }
}

impl fmt::Debug for HandlerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.error, f)
    }
}

impl fmt::Debug for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HandlerError")
            .field("error", &self.error)
            .field("permanent", &self.permanent)
            .finish()
    }
}

impl StdError for Cause {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.error.source()
    }
}
