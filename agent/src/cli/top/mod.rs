//! `weir top`: the terminal, the keys, and asking the agent again and again.

mod picture;

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{Print, Stylize};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};
use picture::{Line, Moment};
use tokio::signal::unix::{SignalKind, signal};

use crate::api::{Request, ask};

/// How often signals are looked for.
const POLL: Duration = Duration::from_millis(100);

/// The terminal, taken over until this is dropped.
struct Screen;

impl Screen {
    fn open() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        execute!(io::stdout(), EnterAlternateScreen, cursor::Hide).map(|()| Self)
    }

    /// Draws a title and the lines from `top` on, which it keeps in range. Returns how many fit.
    fn draw(&self, title: &str, lines: &[Line], top: &mut usize) -> io::Result<usize> {
        let (columns, rows) = terminal::size()?;
        let (width, room) = (usize::from(columns), usize::from(rows).saturating_sub(1));
        *top = lines.len().saturating_sub(room).min(*top);
        let cut = |text: &str| text.chars().take(width).collect::<String>();
        let more = if lines.len() > room { ", arrows scroll" } else { "" };
        let mut out = Vec::new();
        let title = format!("{:width$}", format!("{title} (q quits{more})"));
        queue!(out, cursor::MoveTo(0, 0), Print(cut(&title).reverse()))?;
        for (row, at) in (1..rows).zip(*top..) {
            queue!(out, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine))?;
            match lines.get(at) {
                Some(Line::Heading(text)) => queue!(out, Print(cut(text).bold()))?,
                Some(Line::Plain(text)) => queue!(out, Print(cut(text)))?,
                None => {}
            }
        }
        io::stdout().write_all(&out).and_then(|()| io::stdout().flush()).map(|()| room)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), cursor::Show, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

pub fn run(run_dir: &Path, interval: Duration) -> Result<()> {
    ensure!(interval >= POLL, "the interval is at least 100ms");
    let fetch = || {
        ask(run_dir, &Request::Overview).map(|overview| Moment { overview, time: Instant::now() })
    };
    let (mut before, mut now) = (None, fetch()?);
    ensure!(
        io::stdout().is_terminal(),
        "`weir top` needs a terminal; for scripts there is `weir show groups --json`"
    );

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let _inside = runtime.enter();
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let screen = Screen::open()?;
    let (mut top, mut trouble) = (0, None);
    loop {
        let title = trouble.clone().unwrap_or_else(|| picture::title(&now));
        let lines = picture::lines(before.as_ref(), &now, terminal::size()?.0.into());
        let room = screen.draw(&title, &lines, &mut top)?;
        let due = if trouble.is_some() { Instant::now() } else { now.time } + interval;
        while Instant::now() < due && !event::poll(POLL.min(due - Instant::now()))? {
            let signalled = async {
                tokio::select! {
                    _ = terminate.recv() => true,
                    _ = interrupt.recv() => true,
                    () = tokio::time::sleep(Duration::from_millis(1)) => false,
                }
            };
            if runtime.block_on(signalled) {
                return Ok(());
            }
        }
        if !event::poll(Duration::ZERO)? {
            // An agent that restarts is waited for.
            let outcome = fetch().map(|new| before = Some(std::mem::replace(&mut now, new)));
            trouble = outcome.err().map(|error| format!("Out of date: {error:#}"));
        } else if let Event::Key(key) = event::read()? {
            top = match key.code {
                KeyCode::Char('q' | 'Q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                KeyCode::Down | KeyCode::Char('j') => top + 1,
                KeyCode::Up | KeyCode::Char('k') => top.saturating_sub(1),
                KeyCode::PageDown | KeyCode::Char(' ') => top + room,
                KeyCode::PageUp => top.saturating_sub(room),
                KeyCode::Home => 0,
                KeyCode::End => usize::MAX,
                _ => top,
            };
        }
    }
}
