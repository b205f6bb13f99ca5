//! Lists and watches the objects at one path of the API. Each object stays undecoded, so that a bad
//! one costs only itself.

use std::time::Duration;

use hyper::StatusCode;
use kube::Client;
use kube::api::{ListParams, WatchParams};
use kube::core::Request;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::api::{self, Response};
use super::error::{Error, ErrorKind};
use super::event::{ObjectKey, ObjectName};

/// As kubectl's and client-go's.
const PAGE_SIZE: u32 = 500;

#[derive(Clone)]
pub(super) struct Collection {
    client: Client,
    request: Request,
    is_metadata_only: bool,
    labels: Option<String>,
    fields: Option<String>,
}

pub(super) struct Page {
    pub(super) objects: Vec<RawObject>,
    pub(super) resource_version: String,
    /// `None` on the last page.
    pub(super) continue_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct RawObject(Box<RawValue>);

/// The events of one watch request.
pub(super) struct Changes {
    response: Response,
    resource_version: String,
}

pub(super) enum Change {
    Updated(RawObject),
    Deleted(RawObject),
    Bookmark,
}

impl Collection {
    pub(super) fn new(client: Client, path: &str, is_metadata_only: bool) -> Self {
        Self { client, request: Request::new(path), is_metadata_only, labels: None, fields: None }
    }

    pub(super) fn with_labels(self, selector: String) -> Self {
        Self { labels: Some(selector), ..self }
    }

    pub(super) fn with_fields(self, selector: String) -> Self {
        Self { fields: Some(selector), ..self }
    }

    /// The first page of a consistent list, or the one that `continue_token` stands for.
    pub(super) async fn page(
        &self,
        continue_token: Option<String>,
        timeout: Duration,
    ) -> Result<Page, Error> {
        let mut params = ListParams {
            label_selector: self.labels.clone(),
            field_selector: self.fields.clone(),
            continue_token,
            ..ListParams::default()
        };
        // A page of large objects is asked for again in smaller ones.
        for size in [PAGE_SIZE, PAGE_SIZE / 20, 1] {
            params.limit = Some(size);
            let request = match self.is_metadata_only {
                true => self.request.list_metadata(&params),
                false => self.request.list(&params),
            };
            let response = api::send(&self.client, api::built(request)?, timeout).await?;
            if let Some(body) = response.error_for_status("list")?.bytes().await? {
                return Page::decode(&body);
            }
        }
        Err(api::too_large())
    }

    /// Anyone may ask that by default. A server that will not say gets the benefit of the doubt.
    pub(super) async fn is_server_ready(&self, timeout: Duration) -> Result<bool, Error> {
        let mut request = hyper::Request::new(Vec::new());
        *request.uri_mut() = hyper::Uri::from_static("/readyz");
        let response = api::send(&self.client, request, timeout).await?;
        let is_ready = !response.status().is_server_error();
        // Read, so that its connection can be used again.
        response.bytes().await.map(|_| is_ready)
    }

    /// The changes since `resource_version`.
    pub(super) async fn watch(
        &self,
        resource_version: String,
        timeout: Duration,
    ) -> Result<Changes, Error> {
        let params = WatchParams {
            label_selector: self.labels.clone(),
            field_selector: self.fields.clone(),
            // The server then ends a quiet watch in good time, so silence can only be a fault.
            timeout: Some(u32::try_from(timeout.as_secs() / 2).unwrap_or(u32::MAX)),
            ..WatchParams::default()
        };
        let request = match self.is_metadata_only {
            true => self.request.watch_metadata(&params, &resource_version),
            false => self.request.watch(&params, &resource_version),
        };
        let mut request = api::built(request)?;
        // kube's decompression stops after the first event.
        let identity = hyper::header::HeaderValue::from_static("identity");
        request.headers_mut().insert(hyper::header::ACCEPT_ENCODING, identity);
        let response = api::send(&self.client, request, timeout).await?;
        Ok(Changes { response: response.error_for_status("watch")?, resource_version })
    }
}

impl Page {
    /// It is strict, since whatever passed for an empty list would remove every object.
    fn decode(body: &[u8]) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct List {
            metadata: Version,
            #[serde(deserialize_with = "Option::deserialize")]
            items: Option<Vec<RawObject>>,
        }

        let List { metadata, items } = decode_response("the list", body)?;
        Ok(Self {
            objects: items.unwrap_or_default(),
            resource_version: metadata.resource_version,
            continue_token: metadata.r#continue.filter(|token| !token.is_empty()),
        })
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Version {
    resource_version: String,
    r#continue: Option<String>,
}

#[derive(Deserialize)]
struct WithMetadata<M> {
    metadata: M,
}

impl RawObject {
    pub(super) fn key(&self) -> Result<ObjectKey, Error> {
        #[derive(Deserialize)]
        struct Names {
            namespace: Option<Box<str>>,
            name: Box<str>,
            #[serde(default)]
            uid: Box<str>,
        }

        let Names { namespace, name, uid } = self.decode::<WithMetadata<_>>()?.metadata;
        Ok(ObjectKey::of(ObjectName::new(namespace, name), uid))
    }

    pub(super) fn decode<K: DeserializeOwned>(&self) -> Result<K, Error> {
        serde_json::from_str(self.0.get())
            .map_err(|cause| Error::undecodable(ErrorKind::InvalidObject, "the object", &cause))
    }
}

impl Changes {
    /// `None` when the server has ended the watch in good order.
    pub(super) async fn next(&mut self) -> Result<Option<Change>, Error> {
        #[derive(Deserialize)]
        struct Event {
            r#type: Type,
            object: RawObject,
        }

        #[derive(Deserialize)]
        #[serde(rename_all = "UPPERCASE")]
        enum Type {
            Added,
            Modified,
            Deleted,
            Bookmark,
            Error,
        }

        #[derive(Deserialize)]
        struct Status {
            code: u16,
        }

        let Some(line) = self.response.line().await? else {
            return Ok(None);
        };
        let Event { r#type, object } = decode_response("a watch event", &line)?;
        let json = object.0.get().as_bytes();
        if let Type::Error = r#type {
            let Status { code } = decode_response("a watch's error", json)?;
            let status = StatusCode::from_u16(code).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
            return Err(api::refusal(status, "watch"));
        }
        let version: WithMetadata<Version> = decode_response("a watch event's object", json)?;
        self.resource_version = version.metadata.resource_version;
        Ok(Some(match r#type {
            Type::Added | Type::Modified => Change::Updated(object),
            Type::Deleted => Change::Deleted(object),
            Type::Bookmark | Type::Error => Change::Bookmark,
        }))
    }

    /// Where the next watch takes up.
    pub(super) fn resource_version(&self) -> &str {
        &self.resource_version
    }
}

fn decode_response<T: DeserializeOwned>(what: &str, json: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(json)
        .map_err(|cause| Error::undecodable(ErrorKind::InvalidResponse, what, &cause))
}
