//! Just enough of an HTTP client to test the example services over a real socket.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

/// Sends `route`, such as `GET /metrics`, with a JSON body. Returns the status and the answer.
pub fn request(address: SocketAddr, route: &str, body: &str) -> (u16, String) {
    let mut socket = TcpStream::connect(address).unwrap();
    let head = format!(
        "Host: test\r\nConnection: close\r\nContent-Type: application/json\r\nContent-Length: {}",
        body.len()
    );
    socket.write_all(format!("{route} HTTP/1.1\r\n{head}\r\n\r\n{body}").as_bytes()).unwrap();
    let mut response = String::new();
    // A server that refuses a body may hang up on the rest of it, after it has answered.
    let _ = socket.read_to_string(&mut response);
    let (head, answer) = response.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), answer.into())
}
