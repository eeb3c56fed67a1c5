//! An HTTP server for APIs that answer with one JSON document, such as embeddings.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::thread;

use serde_json::Value;

use super::server::read_request;

#[derive(Clone, Debug)]
pub struct Post {
    /// The path and query.
    pub target: String,
    pub headers: BTreeMap<String, String>,
    pub body: Value,
}

type Script = Arc<dyn Fn(&Post) -> (u16, Value) + Send + Sync>;

pub struct JsonServer {
    pub url: String,
    script: Arc<Mutex<Script>>,
    posts: Arc<Mutex<Vec<Post>>>,
}

impl JsonServer {
    pub fn start(script: impl Fn(&Post) -> (u16, Value) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let server =
            Self { url, script: Arc::new(Mutex::new(Arc::new(script))), posts: Arc::default() };
        let (script, posts) = (server.script.clone(), server.posts.clone());
        thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let (script, posts) = (script.lock().unwrap().clone(), posts.clone());
                thread::spawn(move || {
                    let (target, headers, body) = read_request(&stream)?;
                    let post = Post { target, headers, body: serde_json::from_slice(&body)? };
                    posts.lock().unwrap().push(post.clone());
                    let (status, answer) = script(&post);
                    let head =
                        format!("HTTP/1.1 {status} -\r\nretry-after: 0\r\nconnection: close");
                    stream.write_all(format!("{head}\r\n\r\n{answer}").as_bytes())
                });
            }
        });
        server
    }

    pub fn answer_with(&self, script: impl Fn(&Post) -> (u16, Value) + Send + Sync + 'static) {
        *self.script.lock().unwrap() = Arc::new(script);
    }

    /// The requests since the last time that this was called.
    pub fn take(&self) -> Vec<Post> {
        std::mem::take(&mut self.posts.lock().unwrap())
    }
}
