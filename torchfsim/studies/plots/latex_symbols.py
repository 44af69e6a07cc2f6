"""The commands that LaTeX has without any package, and the letters that they print."""

_GREEK = """
    α alpha  β beta  γ gamma  δ delta  ε varepsilon  ϵ epsilon  ζ zeta  η eta  θ theta  ϑ vartheta
    ι iota  κ kappa  λ lambda  μ mu  ν nu  ξ xi  π pi  ϖ varpi  ρ rho  ϱ varrho  σ sigma  ς varsigma
    τ tau  υ upsilon  φ varphi  ϕ phi  χ chi  ψ psi  ω omega  Γ Gamma  Δ Delta  Θ Theta  Λ Lambda
    Ξ Xi  Π Pi  Σ Sigma  Υ Upsilon  Φ Phi  Ψ Psi  Ω Omega
"""
_OPERATORS = """
    ± pm  ∓ mp  × times  ÷ div  · cdot  ⋅ cdot  ∗ ast  ⋆ star  ∘ circ  • bullet  ∙ bullet  ⊕ oplus
    ⊖ ominus  ⊗ otimes  ⊙ odot  ∩ cap  ∪ cup  ∧ wedge  ∨ vee  ∖ setminus  † dagger  ‡ ddagger
    ∑ sum  ∏ prod  ∫ int  ∮ oint  ∂ partial  ∇ nabla  √ surd  ¬ neg  ∆ Delta
"""
_RELATIONS = """
    ≤ leq  ≥ geq  ⩽ leq  ⩾ geq  ≠ neq  ≈ approx  ∼ sim  ≃ simeq  ≅ cong  ≡ equiv  ∝ propto  ≪ ll
    ≫ gg  ≺ prec  ≻ succ  ⪯ preceq  ⪰ succeq  ∈ in  ∉ notin  ∋ ni  ⊂ subset  ⊃ supset  ⊆ subseteq
    ⊇ supseteq  ⊥ perp  ⟂ perp  ∥ parallel  ∣ mid  → rightarrow  ← leftarrow  ↔ leftrightarrow
    ↑ uparrow  ↓ downarrow  ↕ updownarrow  ⇒ Rightarrow  ⇐ Leftarrow  ⇔ Leftrightarrow  ↦ mapsto
"""
_OTHERS = """
    ∞ infty  ∀ forall  ∃ exists  ∅ emptyset  ∠ angle  ℓ ell  ℏ hbar  ℜ Re  ℑ Im  ⊤ top  △ triangle
    ‖ Vert  ⟨ langle  ⟩ rangle  ⌈ lceil  ⌉ rceil  ⌊ lfloor  ⌋ rfloor  … ldots  ⋯ cdots
"""


def _commands(table: str) -> dict[str, str]:
    """Return the command of each letter, from a table in which letters and names alternate."""
    words = table.split()
    letters = words[::2]
    names = words[1::2]
    return {letter: f"\\{name}" for letter, name in zip(letters, names, strict=True)}


# What stands for a letter in maths mode
MATHS = _commands(_GREEK + _OPERATORS + _RELATIONS + _OTHERS)
MATHS |= {"−": "-", "°": r"{}^\circ", "′": "{}'", "″": "{}''", "∕": "/", "⁄": "/", "ο": "o"}
# LaTeX has no commands for the Greek capitals that look like Latin ones.
for _greek, _latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True):
    MATHS[_greek] = rf"\mathrm{{{_latin}}}"

# What stands for a letter in text
_EXTRA_LATIN = "ß ss  æ ae  Æ AE  œ oe  Œ OE  ø o  Ø O  ł l  Ł L  ı i"
TEXT = {letter: f"\\{letter}" for letter in "&%$#_{}"}
TEXT |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
TEXT |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
TEXT |= {"`": r"\`{}", '"': r"\texttt{\char34}"}  # these would be curly quotation marks
TEXT |= {"[": "{[}", "*": "{*}"}  # at the start of a row, the \\ before would take them
TEXT |= {"–": "{--}", "—": "{---}", "‐": "{-}", "‘": "{`}", "’": "{'}", "“": "{``}", "”": "{''}"}
TEXT |= {letter: f"{{{command}}}" for letter, command in _commands(_EXTRA_LATIN).items()}
TEXT |= {"§": r"\S{}", "¶": r"\P{}", "£": r"\pounds{}", "©": r"\copyright{}", "€": r"\texteuro{}"}

# The command for each combining accent, in text and in maths mode
TEXT_ACCENTS = {"\u0300": r"\`", "\u0301": r"\'", "\u0302": r"\^", "\u0303": r"\~", "\u0304": r"\="}
TEXT_ACCENTS |= {"\u0306": r"\u", "\u0307": r"\.", "\u0308": r"\"", "\u030a": r"\r"}
TEXT_ACCENTS |= {"\u030b": r"\H", "\u030c": r"\v", "\u0323": r"\d", "\u0327": r"\c"}
MATHS_ACCENTS = {"\u0300": r"\grave", "\u0301": r"\acute", "\u0302": r"\hat", "\u0303": r"\tilde"}
MATHS_ACCENTS |= {"\u0304": r"\bar", "\u0307": r"\dot", "\u0308": r"\ddot", "\u20d7": r"\vec"}

_USUAL = """
    mathrm mathbf mathit mathsf mathtt mathcal textrm mbox frac sqrt left right overline underline
    widehat widetilde quad qquad to ne dots prime vert log ln exp min max arg det sin cos tan
"""
# Commands for which a table need not provide a replacement
BUILT_IN = {*MATHS.values(), *MATHS_ACCENTS.values(), *(f"\\{name}" for name in _USUAL.split())}
