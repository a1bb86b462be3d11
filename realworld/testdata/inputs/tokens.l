%option noyywrap
%%
[0-9]+ return 1;
[a-z_][a-z_0-9]* return 2;
.|\n ;
